"""The stages from a pair of traces to the equation TF_mod = TF_exp at each frequency."""
