"""Makes the rows of a report's lists: each is a key with its value and its bounds."""

from streamsketch.core.figure import KeyFigure

cdef object new_tuple = tuple.__new__


cdef inline list as_list(column):
    return column if type(column) is list else column.tolist()


cdef tuple columns_of(Py_ssize_t count, values, lowers, uppers):
    cdef list value_list = as_list(values)
    cdef list lower_list = value_list if lowers is values else as_list(lowers)
    cdef list upper_list = value_list if uppers is values else as_list(uppers)
    if not count == len(value_list) == len(lower_list) == len(upper_list):
        raise ValueError("each key needs a value and two bounds")
    return value_list, lower_list, upper_list


def key_figures(list keys not None, values, lowers, uppers):
    """A KeyFigure for each key. The columns are arrays or lists, and integers stay integers."""
    cdef list value, lower, upper
    value, lower, upper = columns_of(len(keys), values, lowers, uppers)
    return [new_tuple(KeyFigure, (keys[i], value[i], lower[i], upper[i])) for i in range(len(keys))]


def json_rows(list keys not None, values, lowers, uppers):
    """As `key_figures`, but each row is an object of the JSON."""
    cdef list value, lower, upper
    value, lower, upper = columns_of(len(keys), values, lowers, uppers)
    return [{"key": keys[i], "value": value[i], "lower": lower[i], "upper": upper[i]} for i in range(len(keys))]


def figures_json(figures):
    """A list of keys as the JSON has it: objects of key, value, lower and upper."""
    return [{"key": key, "value": value, "lower": lower, "upper": upper} for key, value, lower, upper in figures]
