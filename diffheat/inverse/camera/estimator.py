"""From frames to flux once the smoothing is chosen: a linear map, as array code in JAX.

    frames -> amplitudes of the patterns -> blocks of columns -> the smoother -> and back.

Frames, and then blocks, are split over all devices. `passes.py` runs the same steps in chunks.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffheat.errors import InputError
from diffheat.inverse.camera.columns import FrameWhitening, column_estimate
from diffheat.inverse.camera.experiment import without_unknown
from diffheat.inverse.camera.face import FaceGrid
from diffheat.model.idealisations import made_finite
from diffheat.model.problem import Problem
from diffheat.model.slots import Node, replace
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.batching import over_devices
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.solvers.walls.linear import HEATED, SEEN, LinearWall, responses

BLOCK_COLUMNS = 63
"""With the column of the offsets they are 64. Fewer would repeat the gains more often."""

_TINY = 1e-300


class Blocks(NamedTuple):
    """Patterns of one group that lie between the same two walls, with their `shares` of each."""

    patterns: Int[AnyArray, "blocks columns"]
    shares: Float[AnyArray, "blocks sides columns"]
    nodes: Int[AnyArray, "blocks sides"]
    groups: Int[AnyArray, "blocks"]

    @classmethod
    def of(cls, face: FaceGrid, groups: Int[np.ndarray, "patterns"]) -> "Blocks":
        """Patterns of the group -1 are left out."""
        nodes, squares = face.nodes(), face.wavenumbers_squared()
        above = np.searchsorted(nodes, squares)
        kept = np.flatnonzero(groups >= 0)
        keys = groups[kept] * len(nodes) + above[kept]
        order = np.argsort(keys, kind="stable")
        runs = np.split(kept[order], np.flatnonzero(np.diff(keys[order])) + 1)
        parts = [
            run[at : at + BLOCK_COLUMNS] for run in runs for at in range(0, len(run), BLOCK_COLUMNS)
        ]
        patterns = np.array([np.resize(part, BLOCK_COLUMNS) for part in parts])
        high = above[patterns[:, 0]]
        if len(nodes) == 1:
            return cls(
                patterns,
                np.ones_like(patterns[:, None], float),
                high[:, None],
                groups[patterns[:, 0]],
            )
        high = np.maximum(high, 1)
        share = (squares[patterns] - nodes[high - 1, None]) / np.diff(nodes)[high - 1, None]
        sides = np.stack([high - 1, high], axis=1)
        return cls(patterns, np.stack([1 - share, share], axis=1), sides, groups[patterns[:, 0]])

    def places(self, patterns: int) -> Int[np.ndarray, "patterns"]:
        """Each pattern's column among all the blocks'; one past the last if it is left out."""
        places = np.full(patterns, self.patterns.size)
        places[np.ravel(self.patterns)] = np.arange(self.patterns.size)
        return places


class BlockModel(NamedTuple):
    """What all blocks share. `deviations` are those of each group's flux, over its noise's."""

    walls: StateSpace
    walks: Float[AnyArray, "groups 2 times"]
    deviations: Float[AnyArray, "groups times"]
    whitening: FrameWhitening


class Fields(NamedTuple):
    """The flux, and the rises that it gives the two faces.

    `surprise` is the walk's estimated steps, scaled to have the flux's own posterior variance if
    the prior is right. Where it is larger, the flux is rougher than the prior allows.
    """

    flux: AnyArray
    surprise: AnyArray
    seen: AnyArray
    heated: AnyArray


def smoothed_blocks(
    model: BlockModel, blocks: Blocks, readings: Float[AnyArray, "blocks times columns"]
) -> Fields:
    """Each field has the shape of the `readings`."""

    def of_wall(model: BlockModel, node: AnyArray, group: AnyArray, columns: Array) -> Fields:
        wall = jax.tree.map(lambda one: jnp.asarray(one)[node], model.walls)
        found = column_estimate(wall, jnp.asarray(model.walks)[group], model.whitening, columns)
        scale = jnp.asarray(model.deviations)[group] / jnp.sqrt(found.leverage + _TINY)
        surprise = found.disturbance * jnp.where(found.leverage > 0, scale, 0)[:, None]
        rises = respond(wall, jnp.asarray(found.flux)[:, None])
        return Fields(found.flux, surprise, rises[:, SEEN], rises[:, HEATED])

    def of_block(model: BlockModel, block: Blocks, columns: Array) -> Fields:
        sides = jax.vmap(of_wall, (None, 0, None, None))(model, block.nodes, block.groups, columns)
        return jax.tree.map(lambda one: jnp.sum(one * block.shares[:, None], axis=0), sides)

    def of_some(model: BlockModel, rows: tuple[Blocks, Array]) -> Fields:
        return jax.lax.map(lambda row: of_block(model, *row), rows)

    return over_devices(of_some, model, (blocks, readings))


def to_patterns(
    face: FaceGrid, frames: Float[AnyArray, "times *pixels"]
) -> Float[Array, "times patterns"]:
    return over_devices(FaceGrid.amplitudes, face, frames)


def to_pixels(
    face: FaceGrid, places: Int[AnyArray, "patterns"], columns: Float[AnyArray, "times columns"]
) -> Float[Array, "times *pixels"]:
    """From the columns of all the blocks, side by side."""

    def of_some(places: Array, columns: Array) -> Array:
        return face.frames(jnp.pad(columns, ((0, 0), (0, 1)))[:, places])

    return over_devices(of_some, places, columns)


class FrameEstimator(Node):
    """`estimator(frames)` is the flux in W/m², with the smoothing that a fit has chosen.

    It is a pure function and a pytree. The frames are like the fit's, in the camera's own counts,
    with a number at every pixel. Given a `problem` like the fit's, it uses that one's numbers.
    """

    face: FaceGrid
    wall: LinearWall
    unheated: Float[AnyArray, "times 2"]
    model: BlockModel
    blocks: Blocks
    places: Int[AnyArray, "patterns"]
    scale: float = eqx.field(static=True)

    def __call__(
        self, frames: Float[AnyArray, "times *pixels"], problem: Problem | None = None
    ) -> Float[Array, "times *pixels"]:
        if jnp.shape(frames) != (shape := (len(self.unheated), *self.face.shape)):
            raise InputError(f"The frames have the shape {jnp.shape(frames)}, and not {shape}.")
        model, unheated = self.model, self.unheated
        if problem is not None:
            known = without_unknown(problem, self.wall.problem.initial_temperature)
            wall = replace(self.wall, problem=made_finite(known, self.wall.times, None))
            model = model._replace(walls=responses(wall, self.face.nodes()))
            unheated = wall.unheated()
        shape = (-1,) + (1,) * len(self.face.shape)
        rises = self.scale * jnp.asarray(frames, float) - unheated[:, SEEN].reshape(shape)
        rises = jnp.where(model.whitening.observed.reshape(shape), rises, 0)
        readings = to_patterns(self.face, rises)[:, self.blocks.patterns].swapaxes(0, 1)
        flux = smoothed_blocks(model, self.blocks, readings - readings[:, :1]).flux
        return to_pixels(self.face, self.places, flux.swapaxes(0, 1).reshape(len(rises), -1))
