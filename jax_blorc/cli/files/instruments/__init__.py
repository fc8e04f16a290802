"""The formats of telescopes, scanners and microscopes. Each is read by its own library, which is an optional extra."""
