"""The table of saved types fits the code, and is the format that was released."""

import collections
import dataclasses
import inspect
import json
import pathlib
import typing

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxmc
from jaxmc.storage import tags
from jaxmc.storage.files import VERSION

DATA = pathlib.Path(__file__).parent / "data"
is_ours = lambda cls: isinstance(cls, type) and cls.__module__.startswith("jaxmc.")


def fields_of(cls):
    return getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]


def concrete(cls):
    """The package's classes that an object of this type can have."""
    is_abstract = inspect.isabstract(cls) or cls.__name__.startswith(("Abstract", "_"))
    below = {found for child in filter(is_ours, cls.__subclasses__()) for found in concrete(child)}
    return below if is_abstract else below | {cls}


def named_in(annotation):
    if is_ours(annotation):
        return concrete(annotation)
    return {cls for part in typing.get_args(annotation) for cls in named_in(part)}


def test_the_tags_and_saved_names_are_those_of_the_format():
    """A new class adds a line to the file. Any other change to it is a new format."""
    lines = (DATA / f"format_{VERSION}_tags.txt").read_text().splitlines()
    pinned = {tag: set(names) for tag, *names in map(str.split, lines)}
    assert {record.tag: set(record.attributes) for record in tags.RECORDS} == pinned
    assert len(tags.RECORDS) == len(tags.BY_TAG) == len(tags.BY_CLASS)
    assert set(tags.FOREIGN.values()) == {"BlackBox", "Constrained", "Control", "Cut"}


def test_each_row_has_every_field_of_its_class():
    for record in tags.RECORDS:
        assert sorted(record.attributes.values()) == sorted(fields_of(record.cls)), record.tag


def test_every_public_class_and_all_that_it_can_hold_has_a_tag():
    public = [getattr(jaxmc, name) for name in jaxmc.__all__]
    held = [typing.get_type_hints(r.cls)[f] for r in tags.RECORDS for f in fields_of(r.cls)]
    needed = {cls for annotation in public + held for cls in named_in(annotation)}
    untagged = {cls.__name__ for cls in needed - tags.BY_CLASS.keys() - tags.FOREIGN.keys()}
    with_own_nodes, never_saved = {"Estimate", "Status"}, {"EstimateWarning", "FixedBox"}
    assert untagged <= with_own_nodes | never_saved


def test_a_renamed_class_and_field_keep_their_file(tmp_path, monkeypatch):
    class Triangle(eqx.Module):
        axes: int

    jaxmc.save(tmp_path / "before", jaxmc.Simplex(3))
    row = tags._record("Simplex", Triangle, "dim", dim="axes")
    with monkeypatch.context() as renamed:
        renamed.setitem(tags.BY_TAG, row.tag, row)
        renamed.setitem(tags.BY_CLASS, row.cls, row)
        assert jaxmc.load(tmp_path / "before") == Triangle(3)
        jaxmc.save(tmp_path / "after", Triangle(4))
    assert jaxmc.load(tmp_path / "after") == jaxmc.Simplex(4)


def test_a_class_with_no_row_is_refused(tmp_path, monkeypatch):
    monkeypatch.delitem(tags.BY_CLASS, jaxmc.Simplex)
    with pytest.raises(TypeError, match="`Simplex` has no saved form"):
        jaxmc.save(tmp_path / "q", jaxmc.Uniform(jaxmc.Simplex(2)))


def test_a_class_that_is_mostly_code_keeps_its_numbers(tmp_path):
    cut = lambda radius: jaxmc.cut(eqx.Partial(np.subtract, np.float32(radius)))
    jaxmc.save(tmp_path / "cut", cut(2))
    assert eqx.tree_equal(jaxmc.load(tmp_path / "cut", like=cut(0)), cut(2), typematch=False)


def test_a_named_tuple_that_was_loaded_can_be_saved_again(tmp_path):
    jaxmc.save(tmp_path / "first", collections.namedtuple("Pair", "left right")(1, 2))
    jaxmc.save(tmp_path / "second", jaxmc.load(tmp_path / "first"))
    assert jaxmc.load(tmp_path / "second").right == 2


@pytest.mark.parametrize(
    "version, contents, order", [(1, "items", "ab"), (1, "items", "ba"), (7, "numbers", "ab")]
)
def test_the_numbers_of_a_foreign_class_in_older_formats(tmp_path, version, contents, order):
    arrays = {"a": np.float32([1, 2]), "b": np.float32([3])}
    items = [{"kind": "array", "entry": name} for name in order]
    tree = {"jaxmc": version, "value": {"kind": "foreign", "class": "Normal", contents: items}}
    np.savez(tmp_path / "old", tree=np.frombuffer(json.dumps(tree).encode(), np.uint8), **arrays)
    like = jax.tree.map(lambda a: 0 * a, dist.Normal(*arrays.values(), validate_args=False))
    loaded = jaxmc.load(tmp_path / "old.npz", like=like)
    assert loaded.loc.tolist() == [1, 2] and loaded.scale.tolist() == [3]
