"""A quantity as it is stored, and as it is sent to a node's process."""

from collections.abc import Mapping

from radio.compute.functions import Function, built_in
from radio.compute.scaling import Quantity, Scaling
from radio.wire import Record


class QuantityRecipe(Record):
    name: str
    function: str
    weights: tuple[float, ...]
    exponents: tuple[float, ...]
    resolution: float | None = None
    scaling: Scaling

    def build(self, own_functions: Mapping[str, Function]) -> Quantity:
        """`own_functions` holds the user's, by the name of the quantity."""
        function = own_functions.get(self.name) or built_in(
            self.function,
            self.weights,
            self.exponents,
            span=(self.scaling.low, self.scaling.high),
            resolution=self.resolution,
        )
        return Quantity(self.name, function, self.scaling)
