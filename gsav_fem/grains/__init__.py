"""Many grains on a few fields: finding them, numbering them, and keeping them apart."""
