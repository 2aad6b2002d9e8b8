"""Plutos and other AD936x radios, through pyadi-iio. Importing this package does not load libiio."""
