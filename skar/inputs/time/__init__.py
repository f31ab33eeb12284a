"""Put rows on a clock."""
