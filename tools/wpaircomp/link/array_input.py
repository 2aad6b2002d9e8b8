"""What a caller gives a `Link`, as plain arrays: tensors, mappings and lists of them, and who takes part."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass
from operator import itemgetter, length_hint
from typing import Any

import numpy as np

from wpaircomp.errors import InputError
from wpaircomp.wording import counted, listed, suggest

MAX_NUMBERS = 2**27
"""In one call, over all sensors. They take a gigabyte, and are held a few times over."""
MAX_ENTRIES = 10_000
_MOST_ROWS = 256  # of one shape that are each scaled on their own; more are taken for one array

_SCALARS = {float, int, complex, bool}
_UNREADABLE = (TypeError, ValueError, OverflowError, RuntimeError)
_alone = itemgetter(0)  # the container of a single array


def check_size(numbers: int) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"the sensors would send {numbers} numbers or more, and one call takes {MAX_NUMBERS}: split it"
        )


def without_tensors(value: Any, copies: int = 1) -> Any:
    """Tensors become arrays, within any containers. They may have gradients, or a type that numpy lacks.

    Each part is counted, `copies` times, before it is converted, so too much is refused before it is held.
    """
    numbers = 0

    def count(size: int) -> None:
        nonlocal numbers
        check_size(numbers := numbers + copies * size)

    def plain(part: Any) -> Any:
        if hasattr(part, "detach"):
            count(part.numel())
            tensor = part.detach().cpu()
            tensor = tensor.to_dense() if tensor.is_sparse else tensor
            narrow = tensor.is_floating_point() and tensor.element_size() < 4
            return (tensor.float() if narrow else tensor).resolve_conj().resolve_neg().numpy()
        if isinstance(part, Mapping):
            return {key: plain(item) for key, item in part.items()}
        if isinstance(part, range) or (isinstance(part, list | tuple) and set(map(type, part)) <= _SCALARS):
            count(len(part))
            return part if isinstance(part, list) else list(part)
        if isinstance(part, list | tuple | Iterator | ValuesView):
            return [plain(item) for item in part]
        count(size if isinstance(size := getattr(part, "size", None), int) else length_hint(part, 1))
        return part

    return plain(value)


def real_array(value: Any, name: str) -> np.ndarray:
    """With NaN for what is masked or None."""
    try:
        array: Any = np.ma.asarray(value)
        if np.iscomplexobj(array):
            raise TypeError("for complex ones, send the real and the imaginary parts side by side")
        if array.dtype.kind in "mMSU":
            raise TypeError(f"these are {array.dtype}")
        check_size(array.size)
        return np.asarray(array.astype(float, copy=False).filled(np.nan))
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(f"{name} must be real numbers, in one shape for every sensor: {error}") from None


def choose_participants(participants: Any, names: Sequence[str]) -> np.ndarray:
    """A mask over the sensors, from indices, names or a mask. Of a mapping, the keys that are not refused."""
    if participants is None:
        return np.ones(len(names), bool)
    given = without_tensors(participants)
    if isinstance(given, Mapping):
        given = [key for key, choice in given.items() if not _is_refusal(_plain_number(choice))]
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise InputError("participants must be a list of the sensors' indices or names")
    items = list(map(_plain_number, given))
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != len(names):
            raise InputError(
                f"participants is a mask of {len(items)} entries for {counted(len(names), 'sensor')}"
            )
        items = np.flatnonzero(items).tolist()
    indices = [_index_of(item, names) for item in items]
    if not indices:
        raise InputError("participants names no sensor")
    if len(set(indices)) < len(indices):
        raise InputError("participants names a sensor twice: to count it more, give it a larger weight")
    return np.isin(np.arange(len(names)), indices)


def _plain_number(item: Any) -> Any:
    return item.item() if isinstance(item, np.ndarray | np.generic) and item.size == 1 else item


def _is_refusal(choice: Any) -> bool:
    return choice is None or (isinstance(choice, int | float) and not choice)


def _index_of(item: Any, names: Sequence[str]) -> int:
    if isinstance(item, str):
        if item not in names:
            raise InputError(f"participants names no sensor in {item!r}; {suggest(item, names)}")
        return names.index(item)
    if type(item) is not int or not 0 <= item < len(names):
        raise InputError(f"participants has {item!r}, but the sensors' indices are 0 to {len(names) - 1}")
    return item


@dataclass(frozen=True)
class Entries:
    """The arrays that each sensor has. Each is scaled on its own."""

    keys: list[Any]
    """A mapping's keys, a list's indices, or None for a single array."""
    shapes: list[tuple[int, ...]]
    readings: list[np.ndarray]
    """Each is (sensors, n), with NaN where one is missing and for a sensor that sits out."""
    container: Callable[[list[Any]], Any]
    """Puts something for each entry together as the entries were given."""

    def shaped(self, flat: Iterable[np.ndarray]) -> Any:
        return self.container([own.reshape(shape) for own, shape in zip(flat, self.shapes, strict=True)])

    def as_one(self) -> "Entries":
        """Of entries that have one shape."""
        return Entries([None], [(len(self.shapes), *self.shapes[0])], [np.hstack(self.readings)], _alone)

    def name(self, place: int) -> str:
        return "readings" if self.keys[place] is None else f"readings[{self.keys[place]!r}]"


def read_entries(readings: Any, takes_part: np.ndarray) -> Entries:
    """What a sensor that sits out was given is not looked at."""
    if isinstance(readings, Mapping):
        raise InputError("readings must be a list with an item for each sensor; each item may be a mapping")
    if isinstance(readings, list | tuple) and len(readings) == len(takes_part):
        readings = [own if wanted else None for own, wanted in zip(readings, takes_part, strict=True)]
    readings = without_tensors(readings)
    if not isinstance(readings, list):
        array = real_array(readings, "readings")
        _check_sensors(array.shape, takes_part)
        if not takes_part.all():
            array = np.where(takes_part.reshape(-1, *[1] * (array.ndim - 1)), array, np.nan)
        entries = Entries([None], [array.shape[1:]], [array.reshape(len(array), -1)], _alone)
    else:
        _check_sensors((len(readings),), takes_part)
        entries = _by_sensor(
            {k: own for k, own in enumerate(readings) if own is not None and takes_part[k]}, len(readings)
        )
    if not any(own.size for own in entries.readings):
        raise InputError("readings has no numbers, which leaves nothing to compute")
    return entries


def _check_sensors(shape: tuple[int, ...], takes_part: np.ndarray) -> None:
    if shape[:1] != takes_part.shape:
        raise InputError(
            f"readings has shape {shape}, but its first axis must be the "
            f"{counted(len(takes_part), 'sensor')}, whoever takes part"
        )


def _is_list_of_arrays(own: Any) -> bool:
    return isinstance(own, list) and any(isinstance(item, np.ndarray) and item.ndim for item in own)


def _is_many_rows(own: list[Any]) -> bool:
    return len(own) > _MOST_ROWS and len({np.shape(item) for item in own}) == 1


def _by_sensor(given: dict[int, Any], sensors: int) -> Entries:
    """From what each sensor that has anything was given."""
    first = without_tensors(next(iter(given.values()), None), copies=sensors)  # those that sit out count too
    container: Callable[[list[Any]], Any]
    if isinstance(first, Mapping):
        keys, container = list(first), lambda items: dict(zip(first, items, strict=True))
    elif _is_list_of_arrays(first) and not _is_many_rows(first):
        keys, container = list(range(len(first))), list
        given = {
            k: dict(enumerate(own)) if isinstance(own, list) or np.ndim(own) else own
            for k, own in given.items()
        }
    else:
        keys, container, given = [None], _alone, {k: {None: own} for k, own in given.items()}
    if len(keys) > MAX_ENTRIES:
        raise InputError(f"readings has {len(keys)} entries for each sensor, and the limit is {MAX_ENTRIES}")
    for sensor, own in given.items():
        if not isinstance(own, Mapping) or own.keys() != set(keys):
            odd = listed(map(repr, own.keys() ^ set(keys))) if isinstance(own, Mapping) else "all of them"
            raise InputError(
                f"readings[{sensor}] must have the same entries as the others, but differs in {odd}"
            )
    entries, numbers = Entries(keys, [], [], container), 0
    for place, key in enumerate(keys):
        arrays = {
            k: real_array(own[key], entries.name(place)) for k, own in given.items() if own[key] is not None
        }
        shapes = {array.shape for array in arrays.values()} or {()}
        if len(shapes) > 1:
            raise InputError(
                f"{entries.name(place)} must be real numbers, in one shape for every sensor, not "
                f"{listed(map(str, sorted(shapes)))}"
            )
        entries.shapes.append(shapes.pop())
        size = int(np.prod(entries.shapes[-1]))
        check_size(numbers := numbers + sensors * size)
        entries.readings.append(np.full((sensors, size), np.nan))
        for sensor, array in arrays.items():
            entries.readings[-1][sensor] = array.ravel()
    if container is list and len(set(entries.shapes)) == 1:  # which has always been taken for one array
        return Entries(keys, entries.shapes, entries.readings, np.array)
    return entries
