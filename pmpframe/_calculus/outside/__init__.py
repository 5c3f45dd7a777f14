"""Code that no symbol gets through: its calls on a tape, and their derivatives.

Begin at `box.py`. `splicing.py` joins a box's derivatives to those of the tape around it.
"""
