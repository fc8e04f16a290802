"""What is added to the data term. `base.py` states what the solver asks of a penalty."""
