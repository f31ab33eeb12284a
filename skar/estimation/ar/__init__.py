"""The four AR methods, a file each, and the fits that use them."""
