"""The four AR methods, a file each with all its forms, and the fits that use them."""
