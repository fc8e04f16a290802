"""From whole images or series to a `Model`. Start at `fit_model.py`."""
