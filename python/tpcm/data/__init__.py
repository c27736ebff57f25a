"""Users' frames, columns, groups and weights: checked, and in one form."""
