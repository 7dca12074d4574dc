"""What the two transformations share: targets, and swapping components in a way that can be undone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.errors import MouseTrap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.transformation import ReverseTransformationToken, Transformation

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.cloning import standing_alone
from pyomo_sborm.modeling.refusals import refuse_conditional_constraints
from pyomo_sborm.modeling.reliability_block import ReliabilityBlock, active_constraints
from pyomo_sborm.plugins.config import apply_options


class ReversibleTransformation(Transformation):
    """Adds one block to the model and deactivates what it replaces. `apply_to(reverse=token)` undoes it."""

    CONFIG = ConfigDict()
    NAME: str
    BLOCK_NAME: str

    def _replacement(
        self, model: Any, constraints: list[ReliabilityBlock], config: Any
    ) -> tuple[Any, list[Any]]:
        """A new, detached block, and the components that it replaces. Must not change the model."""
        raise NotImplementedError

    def _apply_to(self, model: Any, *, targets: Any = None, reverse: Any = None, **options: Any) -> Any:
        if reverse is not None:
            return self._reverse(model, reverse, options)
        config = apply_options(self.CONFIG(), options, self.NAME, ["targets", "reverse"])
        with standing_alone(model):
            constraints = self._targeted(model, targets)
            block, replaced = self._replacement(model, constraints, config)
        name = unique_component_name(model, self.BLOCK_NAME)
        try:
            model.add_component(name, block)
            for component in replaced:
                component.deactivate()
        except BaseException:  # such as Ctrl-C
            for component in replaced:
                component.activate()
            model.del_component(name)
            raise
        return ReverseTransformationToken(
            type(self), model, constraints, {"block": block, "replaced": replaced}
        )

    def _reverse(self, model: Any, token: Any, options: Mapping[str, Any]) -> None:
        if options or not isinstance(token, ReverseTransformationToken):
            raise ModelingError(
                f"{self.NAME}: reverse= takes the token that apply_to returned, and no options."
            )
        try:
            token.check_token_valid(type(self), model, None)
        except (ValueError, MouseTrap):
            raise ModelingError(f"{self.NAME}: this token is from another model or transformation.") from None
        if token.reverse_dict["block"].parent_block() is not model:
            raise ModelingError(f"{self.NAME}: this token has been used already.")
        model.del_component(token.reverse_dict["block"])
        for component in token.reverse_dict["replaced"]:
            component.activate()

    def _targeted(self, model: Any, targets: Any) -> list[ReliabilityBlock]:
        if not model.is_constructed():
            raise ModelingError(
                f"{self.NAME}: the model is abstract. Transform the result of create_instance()."
            )
        refuse_conditional_constraints(model)
        available = active_constraints(model)
        if targets is None:
            return available
        wanted: set[int] = set()
        for target in targets if isinstance(targets, (list, tuple, set)) else [targets]:
            blocks = target.values() if hasattr(target, "is_indexed") and target.is_indexed() else [target]
            held = {id(c) for b in blocks if hasattr(b, "block_data_objects") for c in active_constraints(b)}
            if not held or not held <= set(map(id, available)):
                raise ModelingError(
                    f"{self.NAME}: the target '{target}' is not an active reliability constraint of this "
                    "model, nor a block that holds one."
                )
            wanted |= held
        return [constraint for constraint in available if id(constraint) in wanted]
