"""A file per device. Each defines `DEVICE`, and is named in `settings.DeviceName`."""
