"""Fills and reads a sketch of heavy keys in the cheapest way that its model allows."""

from typing import TYPE_CHECKING

from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.sizing import HeavySketch
from streamsketch import KeyBatch, MisraGries
from streamsketch.core.weights import WeightsLike
from streamsketch.frequency._listing import Listing
from streamsketch.frequency.heavy_keys import HeavyKeys, listing_of
from streamsketch.frequency.misra_gries import ranked_listings

if TYPE_CHECKING:
    from streamsketch.frequency._listing import Ranked


def add_distinct(sketch: HeavySketch, keys: KeyBatch, weights: tuple[WeightsLike, WeightsLike]) -> None:
    """Gives a sketch of either model the sums of a whole window, which have each key once."""
    if isinstance(sketch, MisraGries):
        sketch.update_distinct(keys, weights)
    else:
        sketch.update(keys, weights)


def shared_keys(sketch: HeavySketch, column: int) -> HeavyKeys:
    """The heavy keys of a sketch of either model, in the sketch's own arrays."""
    return sketch.heavy_keys(column, copy=False) if isinstance(sketch, MisraGries) else sketch.heavy_keys(column)


def listings_of(sketch: HeavySketch) -> tuple[Listing, ...]:
    """The heavy keys of both columns, as compiled loops read them."""
    if isinstance(sketch, MisraGries):
        return ranked_listings(sketch)
    return listing_of(sketch.heavy_keys(0)), listing_of(sketch.heavy_keys(1))


def listing_in(sketch: HeavySketch, column: int) -> Listing:
    """One of `listings_of`. A linear sketch then does not decode the other column, which might fail."""
    return ranked_listings(sketch)[column] if isinstance(sketch, MisraGries) else listing_of(sketch.heavy_keys(column))


def ranked_json(dimension: Dimension, by_bytes: "Ranked", by_packets: "Ranked") -> tuple[Json, Json]:
    """A dimension's lists by weight, and the bounds on the keys that they leave out."""
    lists = {"bytes": dimension.rows(*by_bytes[:4]), "packets": dimension.rows(*by_packets[:4])}
    return lists, {"bytes": by_bytes[4], "packets": by_packets[4]}
