"""The optics of a layered stack: Fresnel's formulas, transfer matrices and their echoes.

Everything here takes arrays and returns arrays. Fields go as exp(−iωt), so the index is n + ik with
k > 0 for loss. Frequencies are in THz, times in ps and lengths in um.
"""
