"""`sensitivity`: the derivatives of the measures."""
