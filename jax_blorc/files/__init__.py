"""Read users' images, arrays and tables, and write them back with new values.

Start at `jax_blorc.files.reading.read`. Nothing is imported here, so that the core package can use
`jax_blorc.files.atomic` without the image libraries of the `cli` extra.
"""
