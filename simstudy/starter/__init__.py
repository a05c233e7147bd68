"""`simstudy init`: a first config, for a synthetic population or from the user's own file."""
