"""Columns that the tables of several calls have."""

from pdhet.render.grid import Column

N_COLUMN = Column("N", latex="$N$")


def pvalue_column(test: str) -> Column:
    """Its spanner names the test, so that the p-value does not pass for the average effect's."""
    return Column("p-value", spanner=test, latex="$p$-value", stands_alone=True)


def interval_columns(title: str) -> list[Column]:
    return [Column("From", spanner=title), Column("To", spanner=title)]
