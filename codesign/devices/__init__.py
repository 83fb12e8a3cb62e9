"""A design as C, or as the settings of a device."""
