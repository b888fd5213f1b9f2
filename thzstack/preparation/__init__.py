"""The stages from a pair of traces to the equation at each frequency: modelled = measured."""
