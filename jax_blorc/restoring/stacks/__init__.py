"""Users' whole images and series as NumPy stacks: their layout, resampling, gaps and tiles."""
