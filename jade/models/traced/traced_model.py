"""A problem whose functions JAX can trace."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jade.core.box import Box
from jade.core.constraints import Constraints
from jade.core.parts import Mode, Points, Request
from jade.models.traced.blocks import first_values
from jade.models.traced.roughness import has_steps
from jade.models.traced.tracing import program_of
from jade.problem import Function, Problem
from jade.support import meshes
from jade.support.trees import Node, zeros
from jade.support.xla import UNROLLED, WIDE, Rows, materialise, materialise_apart, rows_of


class TracedModel(Node, static=("program",)):
    """A box, and a program that gives the values at a point of it."""

    on_host = False
    workers = 1

    def __init__(self, problem: Problem, args: tuple[Any, ...]) -> None:
        self.box = Box(problem.space)
        self.program, self.inputs = program_of(problem, self.box, args)
        self.constraints = Constraints(self.program.inequality, self.program.equality, problem)

    def answer(self, request: Request, wanted: Array) -> Rows:
        """A callback is called only if `wanted`. XLA would lift it out of a loop of no turns."""
        if not self.program.calls_out:
            return self._answer(request)
        answer = partial(self._answer, request)
        return lax.cond(wanted, answer, lambda: zeros(answer))

    def _answer(self, request: Request) -> Rows:
        if isinstance(request, Points) and request.wanted is not None:
            points = request.points.reshape(self.box.dimension, -1)
            rows = self.constraints.count + 1
            return first_values(self.evaluate, self.program, rows, points, request.wanted)
        if isinstance(request, Points):
            many = request.points.ndim > 2 and request.points.shape[1] > 1
            return (self.evaluate_rows if many else self.evaluate)(request.points)
        return self.derivatives(request.point, request.weights)

    def derivatives(self, point: Array, weights: Array | None) -> Array:
        """The Jacobian, or its rows summed with `weights`."""
        point = self.box.just_inside(point)
        if weights is None:
            return self.jacobian(point)
        if not self.program.reverse:
            return jax.jacfwd(lambda point: jnp.sum(weights * self.at(point)))(point)
        return jax.vjp(self.at, point)[1](weights)[0]

    def at(self, point: Array) -> Array:
        return self.program(self.inputs, jax.tree.leaves(self.box.decode(point)))

    def evaluate(self, points: Array) -> Array:
        """Return values (rows, P) for points (D, ...), which are P in all."""
        blocks = self._blocks(points)
        if self.constraints.count >= WIDE:
            return materialise(jnp.concatenate([block.T for block in blocks], axis=1).T)
        return materialise(jnp.concatenate(blocks))

    def compiled_evaluate(self, points: ArrayLike) -> Array:
        return self.program.jit(_evaluate)(self, points)

    def evaluate_rows(self, points: Array) -> Rows:
        """`evaluate`, with a few rows kept apart: XLA would not vectorise joining them."""
        if self.constraints.count >= UNROLLED:
            return self.evaluate(points)
        return materialise_apart([row for block in self._blocks(points) for row in rows_of(block)])

    def _blocks(self, points: Array) -> list[Array]:
        def pieces(point: Array) -> list[Array]:
            return self.program.pieces(self.inputs, jax.tree.leaves(self.box.decode(point)))

        points = points.reshape(len(points), -1)
        if len(points) > WIDE:
            return [a.reshape(len(a), -1).T for a in jax.vmap(pieces)(points.T)]
        return [a.reshape(-1, points.shape[1]) for a in jax.vmap(pieces, 1, -1)(points)]

    @property
    def rough(self) -> bool:
        kinds = self.box.discrete.tobytes(), tuple(e.leaves for e in self.box.legend.entries)
        return self.program.own((has_steps, kinds), lambda: has_steps(self.program.jaxpr, self.box))

    def supports(self, mode: Mode) -> bool:
        return self.program.forward if mode == "forward" else self.program.reverse

    @property
    def differentiable(self) -> bool:
        return self.program.forward or self.program.reverse

    def differentiate(self, function: Function, has_aux: bool = False) -> Function:
        """The Jacobian of a function that calls this model, in a mode that the model has."""
        return (jax.jacfwd if self.program.forward else jax.jacrev)(function, has_aux=has_aux)

    def jacobian(self, point: Array) -> Array:
        return self.differentiate(self.at)(point)


_evaluate = meshes.untyped(TracedModel.evaluate)
