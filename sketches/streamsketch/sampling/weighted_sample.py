import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsketch.core._hashing import MAX_KEY_BYTES
from streamsketch.core.codec import State, StateReader
from streamsketch.core.columns import beside_keys, plain_update
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure, Key, KeyFigure
from streamsketch.core.intervals import deviations_for
from streamsketch.core.keys import KeyBatch, KeysLike, KeyType, byte_order
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import Sketch
from streamsketch.core.weights import MAX_TOTAL, Weights, WeightsLike, checked_total
from streamsketch.sampling._thinning import chances_to_stay, draw, draw_order, group_order, keep
from streamsketch.sampling._variances import spreads_of, variances_of
from streamsketch.sampling._weighted_rows import MAX_COLUMNS
from streamsketch.sampling.row_table import RowTable, SampledRows

_ROOM, _AFTER_THINNING = 4, 2  # times `size`: the rows that it holds before it drops any, and those that then stay
_USUAL_KEY_WORDS = 6
_UNNUMBERED = 2**32 - 1


class WeightedSample(Sketch):
    """A sample of weighted keys that estimates the sum over any subset, chosen afterwards, without a bias.

    It is threshold sampling (Duffield, Lund and Thorup, "Learn more, sample less"): a key at least as heavy as a
    threshold stays, and a lighter one stays with a chance in proportion to its weight, and then weighs the threshold.
    As in VarOpt (Cohen and others, "Stream sampling for variance-optimal estimation of subset sums"), the threshold
    is the one that leaves a fixed number of rows, and a sample of merged samples is a sample of all their streams.

    Model: insertions only. Until more than four times `size` distinct keys have come, every sum is exact. `compact`
    leaves `size` rows; a subset with the share s of the weight then has a relative error of about 1 / sqrt(size × s),
    and much less where heavy keys make up most of it. Bounds are 99% intervals, and survive merging.

    Departures from VarOpt: the weights of equal keys are added, so a key may come any number of times. Rows are not
    dropped one for each arrival; half go at once when the table is full, by pivotal sampling, and until the next time
    other keys are admitted independently at that threshold. Scaled weights are rounded at random to whole numbers. With
    several `columns`, such as bytes and packets, a row's chance follows the largest of its shares of them.

    Rows may have labels, such as the names of the machines that saw them; one key with two labels is two rows. The
    draws depend on the labels, so give different ones to streams that may be identical and will be merged.

    >>> sample = WeightedSample(1024)
    >>> sample.update(["alice", "bob", "amy", "alice"], [5, 7, 1, 2])
    >>> sample.subset_sum(lambda name: name.startswith("a"))
    Figure(value=8, lower=8, upper=8)
    """

    PARAMETERS = ("size", "columns", "seed")
    _CONVERTIBLE = ("size", "seed")

    def __init__(self, size: int = 8192, *, columns: int = 1, seed: int = 0) -> None:
        self.size = whole("size", size, 1, 2**26)
        self.columns = whole("columns", columns, 1, MAX_COLUMNS)
        self.seed = hash_seed(seed)
        self.totals = (0,) * self.columns
        self._thresholds = (0.0,) * self.columns
        self._are_variances_rounded = False
        self._arrivals = 0
        self.key_type = KeyType()
        self._labels: dict[str, int] = {}
        self._label_salts = np.empty(0, np.uint64)  # of the first of them
        self._known_labels: tuple[Sequence[str], object, NDArray[np.uint32]] = (), None, np.empty(0, np.uint32)
        self._table = RowTable(0, 1, self.columns)
        self._check_memory()

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """The sum over a given subset is within `epsilon` of the total weight, by the normal approximation."""
        return cls(math.ceil((deviations_for(delta) / (2 * fraction("epsilon", epsilon))) ** 2), seed=seed)

    @property
    def memory_bytes(self) -> int:
        """For keys of up to 48 bytes, or as long as the longest seen. The labels' text comes on top."""
        return RowTable.memory_bytes(self.most_rows + 1, max(self.key_words, _USUAL_KEY_WORDS), self.columns)

    @property
    def most_rows(self) -> int:
        """How many distinct rows it holds before it drops any."""
        return _ROOM * self.size

    @property
    def is_exact(self) -> bool:
        """Whether no row has been dropped."""
        return not any(self._thresholds)

    @property
    def key_words(self) -> int:
        """The 64-bit words that each key takes."""
        return int(self._table.words.shape[1])

    def __len__(self) -> int:
        return self._table.size

    def update(
        self,
        keys: KeysLike,
        weights: "WeightsLike | tuple[WeightsLike, ...]" = None,
        *,
        labels: Sequence[str] = ("",),
        label_numbers: NDArray[np.uint32] | None = None,
    ) -> None:
        """With several columns, `weights` is a tuple with the weights of each.

        `label_numbers` gives each key's place in `labels`; without it all have the first.
        """
        batch, checked, label_numbers = self._counted(keys, weights, labels, label_numbers)
        columns, start = [column.values for column in checked], 0
        while start < len(batch):
            self._make_room(min(len(self) + len(batch) - start, self.most_rows + 1), batch.words.shape[1])
            numbers = self._numbered(labels, label_numbers)
            start = self._table.admit(
                batch.words, numbers, columns, self._thresholds, self._salts(), self._arrivals, start
            )
            self._thin_if_full()
        self._arrivals += len(batch)
        self._limit_labels()

    def update_distinct(
        self,
        keys: KeysLike,
        weights: "WeightsLike | tuple[WeightsLike, ...]" = None,
        *,
        labels: Sequence[str] = ("",),
        label_numbers: NDArray[np.uint32] | None = None,
        rows: int | None = None,
        groups: NDArray[np.uint32] | None = None,
    ) -> None:
        """`update` and then `compact(rows)`, for a batch in which no key comes twice with one label.

        An empty sample then searches for no key and draws only once, which is far quicker and no less accurate. That
        the keys differ is not checked; one that is given twice is two rows, whose weights still add up.

        `groups` may number the keys from 0, with one number for those that are often summed together. The draw then
        keeps each group's sum close, and need not sort the keys by their hashes to find the like ones.
        """
        most = min(self._most(rows), self.most_rows)
        groups = beside_keys(groups, keys, "groups")
        if any(self.totals):
            self.update(keys, weights, labels=labels, label_numbers=label_numbers)
            self.compact(most)
            return
        batch, checked, label_numbers = self._counted(keys, weights, labels, label_numbers, groups)
        words, columns = batch.words, [column.values for column in checked]
        numbers = self._numbered(labels, label_numbers)
        if checked[0].any_zero and not (present := np.any(columns, axis=0)).all():
            words, columns = words[present], [column[present] for column in columns]
            numbers = numbers if len(numbers) == 1 else numbers[present]
            groups = None if groups is None else groups[present]
        if len(words) > most:
            self._keep_some(most, words, numbers, columns, None, groups=groups)
        else:
            self._table = RowTable(len(words), words.shape[1], self.columns)
            self._table.copy_in(words, numbers, columns, None)
        self._arrivals += len(batch)
        self._round_variances()

    def add_rows(self, rows: SampledRows) -> None:
        """Merge in the `rows` of another sample, which may have been chosen from, or given other keys or labels."""
        if len(rows.weights) != self.columns:
            raise SketchError(f"the rows have {len(rows.weights)} columns of weights, not {self.columns}")
        _check_labels(rows.labels, rows.label_numbers, len(rows.keys))
        if (self._held().weights.sum(axis=1, dtype=float) + rows.weights.sum(axis=1, dtype=float)).max() > MAX_TOTAL:
            raise SketchError("the sampled weights would overflow the 64-bit counters")
        self._count(rows.keys.type, rows.totals)
        self._thresholds = tuple(map(max, self._thresholds, rows.thresholds))
        self._make_room(len(self) + len(rows.keys), rows.keys.words.shape[1])
        self._insert(rows)
        self._thin_if_full()
        self._limit_labels()

    def rows(self) -> SampledRows:
        """The sample as columns, for sums over subsets and groups with NumPy. They hold until the sample changes."""
        held = self._held()
        # Answers use the variances as they are stored, so that a loaded sample gives the same ones.
        is_as_stored = self.is_exact or self._are_variances_rounded
        return held if is_as_stored else held._replace(variances=_as_stored(held))

    def subset_sum(self, has_property: Callable[[Key], object], column: int = 0) -> Figure:
        """The weight of the keys for which a function is true. It is called once for each row of the sample."""
        rows = self._column(column)
        return rows.chosen(
            np.array([bool(has_property(key)) for key in self.key_type.decode(rows.keys.words)], bool)
        ).sum()

    def estimate(self, key: Key, column: int = 0) -> Figure:
        """The weight of one key. One that is not in the sample gets the most that could have been missed."""
        rows, wanted = self._column(column), KeyBatch.single(key)
        self.key_type.joined(wanted.type)
        return rows.chosen(rows.keys.hashes(self.seed) == wanted.hashes(self.seed)).sum()

    def top(self, count: int = 10, column: int = 0) -> list[KeyFigure]:
        """The keys with the largest estimates, whatever their labels; ties go to the key whose bytes sort first."""
        ((words, figures, _),) = self._column(column).heaviest(count)
        return list(map(KeyFigure, self.key_type.decode(words), *figures))

    def relabel(self, labels: Sequence[str], label_numbers: NDArray[np.uint32] | None = None) -> None:
        """Give the rows other labels, in the order of `rows()`."""
        _check_labels(labels, label_numbers, len(self))
        if len(self._labels) > 1:  # so rows with one key may now have to be joined
            self._refill(self._held()._replace(labels=labels, label_numbers=label_numbers))
        elif len(self):
            self._forget_labels()
            self._table.labels[: len(self)] = self._numbered(labels, label_numbers)
            self._table.drop_index()

    def compact(self, rows: int | None = None) -> None:
        """Sample down to `size` rows, or to so many, and free the room that only updates need."""
        most = self._most(rows)
        if len(self) > most:
            self._thin(most)
        elif len(self._table.words) > 2 * len(self):
            self._move(len(self), self.key_words)
            self._drop_unused_labels()
        self._table.drop_index()
        self._round_variances()

    def _most(self, rows: int | None) -> int:
        return self.size if rows is None else whole("rows", rows, 1, 2**32)

    def _round_variances(self) -> None:
        if not (self.is_exact or self._are_variances_rounded):
            self._table.variances[:, : len(self)] = _as_stored(self._held())
        self._are_variances_rounded = True

    def _counted(
        self,
        keys: KeysLike,
        weights: Any,
        labels: Sequence[str],
        label_numbers: NDArray[np.uint32] | None,
        groups: NDArray[np.uint32] | None = None,
    ) -> tuple[KeyBatch, list[Weights], NDArray[np.uint32] | None]:
        """Checks the arguments of an update, and adds its weights to the totals."""
        label_numbers = beside_keys(label_numbers, keys, "label numbers")
        keys, weights = plain_update(keys, weights, self.columns)
        batch = KeyBatch.of(keys)
        given = (weights,) if self.columns == 1 else (None,) * self.columns if weights is None else weights
        if not isinstance(given, tuple) or len(given) != self.columns:
            raise SketchError(f"the weights must be a tuple of {self.columns} columns")
        checked = [self._insertions(column, len(batch)) for column in given]
        _check_labels(labels, label_numbers, len(batch))
        if groups is not None and not (
            isinstance(groups, np.ndarray) and groups.dtype == np.uint32 and groups.shape == (len(batch),)
        ):
            raise SketchError(f"groups must be an array of {len(batch)} numbers of the type uint32")
        self._count(batch.type, [column.total for column in checked])
        return batch, checked, label_numbers

    def _column(self, column: int) -> SampledRows:
        return self.rows().column(whole("column", column, 0, self.columns - 1))

    def _count(self, key_type: KeyType, totals: Sequence[int]) -> None:
        """Raises, with nothing changed, if the keys are of another kind or a total would overflow."""
        new_totals = tuple(checked_total(ours + theirs) for ours, theirs in zip(self.totals, totals, strict=True))
        self.key_type, self.totals = self.key_type.joined(key_type), new_totals
        self._are_variances_rounded = False

    def _held(self) -> SampledRows:
        """A view of the table."""
        table, size = self._table, self._table.size
        return SampledRows(
            KeyBatch(table.words[:size], self.key_type),
            table.weights[:, :size],
            table.variances[:, :size],
            self._thresholds,
            self.totals,
            list(self._labels) or [""],
            table.labels[:size],
        )

    def _numbered(self, labels: Sequence[str], numbers: NDArray[np.uint32] | None) -> NDArray[np.uint32]:
        """Our own numbers for the labels of some rows."""
        if numbers is None or len(labels) == 1:
            return np.array([self._labels.setdefault(labels[0], len(self._labels))], np.uint32)
        # A tuple cannot have changed, so what was worked out for it in the last update still holds.
        known_labels, known_among, ours = self._known_labels
        if not (isinstance(labels, tuple) and labels is known_labels and known_among is self._labels):
            ours = np.full(len(labels), _UNNUMBERED, np.uint32)
            self._known_labels = labels if isinstance(labels, tuple) else (), self._labels, ours
        found = ours.take(numbers)
        if found.max(initial=0) != _UNNUMBERED:
            return found
        new = np.flatnonzero(np.bincount(numbers[found == _UNNUMBERED]))
        ours[new] = [self._labels.setdefault(labels[place], len(self._labels)) for place in new.tolist()]
        return ours.take(numbers)

    def _salts(self) -> NDArray[np.uint64]:
        """A hash of each label."""
        if not self._labels:
            return _salts_of([""], self.seed)
        if len(self._label_salts) < len(self._labels):
            new = _salts_of(list(self._labels)[len(self._label_salts) :], self.seed)
            self._label_salts = np.concatenate([self._label_salts, new])
        return self._label_salts

    def _make_room(self, rows: int, width: int) -> None:
        room, held_width = self._table.words.shape
        if rows > room or width > held_width:
            self._move(max(rows, min(2 * room, self.most_rows + 1)), max(width, held_width))

    def _move(self, room: int, width: int) -> None:
        """Puts our rows into a table of another size."""
        held, labels = self._held(), self._table.labels[: len(self)]
        self._table = RowTable(room, width, self.columns)
        self._table.copy_in(held.keys.words, labels, held.weights, held.variances)

    def _refill(self, rows: SampledRows) -> None:
        """Makes these the only rows, joining any that have the same key and label."""
        self._table = RowTable(len(rows.keys), rows.keys.words.shape[1], self.columns)
        self._forget_labels()
        self._insert(rows)
        self._table.drop_index()

    def _forget_labels(self) -> None:
        self._labels, self._label_salts = {}, self._label_salts[:0]

    def _limit_labels(self) -> None:
        if len(self._labels) > 2 * self.most_rows:
            self._drop_unused_labels()

    def _drop_unused_labels(self) -> None:
        if len(self._labels) > 1 or not len(self):
            labels, numbers = list(self._labels), self._table.labels[: len(self)]
            self._forget_labels()
            numbers[:] = self._numbered(labels, numbers)
            self._table.drop_index()

    def _insert(self, rows: SampledRows) -> None:
        if len(rows.keys):
            self._table.insert(rows, self._numbered(rows.labels, rows.label_numbers))

    def _thin_if_full(self) -> None:
        if len(self) > self.most_rows:
            self._thin(_AFTER_THINNING * self.size, room=self.most_rows + 1)

    def _thin(self, count: int, room: int = 0) -> None:
        """Leaves `count` rows, in a table with `room` for further ones."""
        held = self._held()
        self._keep_some(count, held.keys.words, self._table.labels[: len(self)], [*held.weights], held.variances, room)

    def _keep_some(
        self,
        count: int,
        words: NDArray[np.uint64],
        labels: NDArray[np.uint32],
        weights: list[NDArray[np.int64]],
        variances: NDArray[np.float64] | None,
        room: int = 0,
        groups: NDArray[np.uint32] | None = None,
    ) -> None:
        """Draws `count` of these rows as our only ones. `labels` has a number for each row, or one for all.

        Without `groups` it goes by the rows' hashes, so their order does not matter.
        """
        chances, threshold, sums = chances_to_stay(weights, count)
        if groups is None:
            order, salt = draw_order(words, labels, self._salts(), self.seed)
        else:
            order, salt = group_order(np.ascontiguousarray(groups)), sum(self._salts().tolist())
        salt = (salt + sum(sums)) % 2**64
        places = draw(chances, order, salt)
        coins = KeyBatch.of(places).hashes(salt)
        self._table = RowTable(max(room, len(places)), words.shape[1], self.columns)
        keep(self._table, order.take(places), chances, coins, words, labels, weights, variances)
        self._thresholds = tuple(map(max, self._thresholds, (threshold * each for each in sums)))
        self._are_variances_rounded = False
        if not room:
            self._drop_unused_labels()

    def _check_key_types(self, other: Self) -> None:
        self.key_type.joined(other.key_type)

    def _merge(self, other: Self) -> None:
        arrivals = other._arrivals
        self.add_rows(other.rows())
        self._arrivals = min(self._arrivals + arrivals, MAX_TOTAL)

    def _state(self) -> State:
        held, table = self._held(), self._table
        used = np.flatnonzero(np.bincount(table.labels[: len(self)])).tolist()
        used.sort(key=held.labels.__getitem__)
        ranks = np.zeros(len(held.labels), np.uint32)
        ranks[used] = np.arange(len(used))
        numbers = ranks.take(table.labels[: len(self)])
        order = byte_order(held.keys.words)
        if len(used) > 1:
            order = order.take(np.argsort(numbers.take(order), kind="stable"))
        return {
            "arrivals": min(self._arrivals, MAX_TOTAL),
            "totals": np.array(self.totals, np.int64),
            "thresholds": np.array(self._thresholds),
            "labels": np.frombuffer(msgspec.json.encode([held.labels[place] for place in used]), np.uint8),
            "label_numbers": numbers.take(order),
            "keys": held.keys.words.take(order, axis=0).T,  # word by word, which compresses far better
            "weights": held.weights.take(order, axis=1),
            "spreads": spreads_of(held.weights, held.variances).take(order, axis=1),
            **self.key_type.state(),
        }

    def _restore(self, state: StateReader) -> None:
        words = state.array("keys", np.uint64, (range(1, MAX_KEY_BYTES // 8 + 1), range(self.most_rows + 1))).T
        shape = self.columns, len(words)
        labels = _parse_labels(state)
        numbers = state.array("label_numbers", np.uint32, shape[1:], most=len(labels) - 1)
        weights = state.array("weights", np.int64, shape, least=0)
        if weights.sum(axis=1, dtype=float).max() > MAX_TOTAL:
            raise state.fault("weights", "add up to more than 64 bits hold")
        variances = variances_of(weights, state.array("spreads", np.uint8, shape))
        self._arrivals, self.key_type = state.integer("arrivals", 0), KeyType.restore(state)
        if self.key_type.kind == "none" and len(words):
            raise state.fault("key_kind", "does not agree with the keys")
        self.totals = tuple(state.array("totals", np.int64, shape[:1], least=0).tolist())
        self._thresholds = tuple(state.array("thresholds", np.float64, shape[:1], 0, MAX_TOTAL).tolist())
        keys = KeyBatch(np.ascontiguousarray(words), self.key_type)
        self._refill(SampledRows(keys, weights, variances, self._thresholds, self.totals, labels, numbers))
        self._are_variances_rounded = True
        self._check_memory()


def _salts_of(labels: Sequence[str], seed: int) -> NDArray[np.uint64]:
    checksums = [zlib.crc32(label.encode(errors="surrogatepass")) for label in labels]
    return KeyBatch.of(np.array(checksums)).hashes(seed)


def _as_stored(rows: SampledRows) -> NDArray[np.float64]:
    """The rows' variances, rounded as storing them would."""
    return variances_of(rows.weights, spreads_of(rows.weights, rows.variances))


def _check_labels(labels: Sequence[str], numbers: NDArray[np.uint32] | None, count: int) -> None:
    if isinstance(labels, str) or not labels:
        raise SketchError("labels must be a list of at least one text")
    if numbers is not None and (
        len(numbers) != count
        or (count and (numbers.max() >= len(labels) or (numbers.dtype.kind != "u" and numbers.min() < 0)))
    ):
        raise SketchError(f"label_numbers must give each of the {count} keys a place among the {len(labels)} labels")


def _parse_labels(state: StateReader) -> list[str]:
    try:
        return msgspec.json.decode(state.array("labels", np.uint8, (range(2**32),)).tobytes(), type=list[str])
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise state.fault("labels", "is not a list of texts") from None
