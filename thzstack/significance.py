"""The levels of significance, in standard deviations, by which every test against noise is made.

A test takes the level that fits the cost of being wrong and the number of times that it is made.
"""

#: Within this, a difference is put down to the uncertainties that are already counted.
PLAUSIBLE = 2.0
#: Beyond this, one comparison is no chance: noise gets there once in 370 times.
SIGNIFICANT = 3.0
#: For the largest of the ten or so comparisons that one fit makes, or for a rough error.
STRONG = 4.0
#: For the largest of thousands of comparisons, as over all the frequencies or pixels of a scan.
DECISIVE = 5.0

#: A normal distribution's standard deviation over the median of its absolute values.
STD_OVER_MEDIAN = 1.48
