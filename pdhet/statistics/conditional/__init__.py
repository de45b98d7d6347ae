"""The conditional test: do the arms differ along some term, once the null's effect is removed?

Under the null, the aligned outcome and the terms are jointly independent of the assignment. So no
product of a function of a term (`features.py`) and a function of the outcome (`outcome_scores.py`)
can go with it. `products.py` forms those products, and `combination.py` joins their scores into one
statistic. `statistic.py` runs that on draws of rows, and `large/summed_conditional.py` by sums.
"""
