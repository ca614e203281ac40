"""The model's columns by the variables that they are made of."""

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.prepare.steps import Prepared


def variables_of_columns(prepared: Prepared) -> list[frozenset[str]]:
    """For each column of the shards: the input's columns from which it is computed.

    None are given if one of them came from the response's own file, as no wrong link can part it from the response.
    """
    targets, design, sides = prepared.linked.targets, prepared.design, prepared.sides
    assert sides
    is_linked = any(request.target in design.formula.response_columns for request in sides.linked)
    across = set(sides.base_columns if is_linked else sides.linked_columns)
    used = [frozenset(targets[name].request.column for name in design.column_variables[k]) for k in prepared.columns]
    return [names if names <= across else frozenset() for names in used]


@frozen
class Contributions:
    """Each variable's part in the linear predictor, less its mean."""

    variables: list[str]
    coefficients: Array
    """A column for each variable, with β where the model's column is made of it."""
    means: Array

    @classmethod
    def to(cls, beta: Array, prepared: Prepared) -> "Contributions":
        of_columns = variables_of_columns(prepared)
        variables = sorted(set().union(*of_columns))
        is_made_of = np.array([[name in used for name in variables] for used in of_columns], bool)
        coefficients = beta[:, None] * is_made_of
        return cls(variables, coefficients, prepared.facts.x_means @ coefficients)

    def of(self, shard: Shard) -> Array:
        return np.asarray(shard.x @ self.coefficients) - self.means

    def named(self, chosen: Array) -> list[str]:
        return [self.variables[position] for position in np.flatnonzero(chosen)]
