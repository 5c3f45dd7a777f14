"""Find the installed plugins, through the `pmpframe` entry-point group."""

from __future__ import annotations

import functools
import logging
import pkgutil
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pluggy

from .._base.errors import PluginError
from .._protocols.history import Iteration, NewtonReport
from .discovery import OWN, EntryPoint, entry_points

KINDS = ("mode", "oracle", "smoother", "scheme", "linear_solver", "refinement", "step")

hookimpl = pluggy.HookimplMarker("pmpframe")
_hookspec = pluggy.HookspecMarker("pmpframe")


class Component(NamedTuple):
    """A named factory.

    Attributes:
        kind: the builder's step that takes it: "mode", "oracle", "smoother", "scheme",
            "linear_solver", "refinement" or "step".
        name: what users ask for.
        factory: called with the user's options. As text, "module:name", it is imported only then.
        origin: the distribution that provides it; the registry fills this in.
    """

    kind: str
    name: str
    factory: Callable[..., Any] | str
    origin: str = ""


class _Hooks:
    @_hookspec
    def pmpframe_components(self) -> Iterable[Component]:
        """Return this plugin's components."""
        return ()

    @_hookspec
    def pmpframe_after_newton(self, report: NewtonReport) -> None:
        """Hear of each Newton solve. An installed plugin can watch, but not stop, a solve."""

    @_hookspec
    def pmpframe_after_iteration(self, record: Iteration) -> None:
        """Hear of each outer iteration."""


class Registry:
    """The components of these entry points. `failures` says which could not be loaded, and why."""

    def __init__(self, entries: Iterable[EntryPoint]) -> None:
        self._manager = pluggy.PluginManager("pmpframe")
        self._manager.add_hookspecs(_Hooks)
        self.components: list[Component] = []
        self.failures: list[str] = []
        for entry in entries:
            try:
                self._load(entry)
            except Exception as error:  # A stranger's import may raise anything.
                failure = f"{entry.value} (from {entry.origin}) failed to load: {error!r}"
                self.failures.append(failure)
                logging.getLogger("pmpframe").warning("The pmpframe plugin %s", failure)

    def _load(self, entry: EntryPoint) -> None:
        plugin, origin = entry.load(), entry.origin
        if self._manager.is_registered(plugin):
            return
        try:
            self._manager.register(plugin, f"{origin}:{entry.name}")
            self.components += self._offered(plugin, origin)
        except Exception:
            # Even a failed registration leaves some of the plugin's hooks in place.
            if self._manager.is_registered(plugin):
                self._manager.unregister(plugin)
            raise

    def _offered(self, plugin: Any, origin: str) -> list[Component]:
        hooks = self._manager.hook.pmpframe_components.get_hookimpls()
        found: list[Any] = [hook.function() for hook in hooks if hook.plugin is plugin]
        components = [Component(*item)._replace(origin=origin) for part in found for item in part]
        for component in components:
            if component.kind not in KINDS:
                raise PluginError(f"{component.kind!r} is not one of the kinds {', '.join(KINDS)}.")
        return components

    def factory(self, kind: str, name: str) -> Callable[..., Any]:
        """The factory of this name, or a `PluginError` that says why there is none."""
        claims, word = self._claims.get((kind, name), []), kind.replace("_", " ")
        if not claims:
            known = ", ".join(sorted({each.name for each in self.components if each.kind == kind}))
            broken = "".join(f" The plugin {failure}." for failure in self.failures)
            raise PluginError(f"There is no {word} named {name!r}. Known: {known}.{broken}")
        if len(claims) > 1:
            origins = " and ".join(each.origin for each in claims)
            raise PluginError(
                f"The {word} {name!r} is claimed by both {origins}. Uninstall or rename one."
            )
        factory = claims[0].factory
        try:
            return _resolve(factory) if isinstance(factory, str) else factory
        except Exception as error:
            raise PluginError(
                f"The {word} {name!r} (from {claims[0].origin}) failed to import: {error!r}. "
                "Repair or reinstall that package."
            ) from error

    @functools.cached_property
    def _claims(self) -> dict[tuple[str, str], list[Component]]:
        found: dict[tuple[str, str], list[Component]] = {}
        for each in self.components:
            found.setdefault((each.kind, each.name), []).append(each)
        return found

    @functools.cached_property
    def own_modes(self) -> dict[str, Any]:
        """The shipped modes by name, with their default options."""
        own = (each.name for each in self.components if (each.kind, each.origin) == ("mode", OWN))
        return {name: self.factory("mode", name)() for name in own}

    @functools.cached_property
    def own_parts(self) -> dict[tuple[str, str], Any]:
        """For the builder to keep shipped components in, by kind and name."""
        return dict.fromkeys(each[:2] for each in self.components if each.origin == OWN)

    @functools.cached_property
    def contested(self) -> list[Component]:
        """Strangers' components that claim a shipped name, which any recipe may ask for."""
        own = {each[:2] for each in self.components if each.origin == OWN}
        return [each for each in self.components if each.origin != OWN and each[:2] in own]

    def after_newton(self, report: NewtonReport) -> None:
        """Pass the report to the installed plugins."""
        self._call(self._manager.hook.pmpframe_after_newton, report=report)

    def after_iteration(self, record: Iteration) -> None:
        """Pass the record to the installed plugins."""
        self._call(self._manager.hook.pmpframe_after_iteration, record=record)

    @staticmethod
    def _call(hook: pluggy.HookCaller, **news: Any) -> None:
        if hook.get_hookimpls():  # Calling nobody through pluggy is a percent of a short solve.
            hook(**news)


_resolve = functools.cache(pkgutil.resolve_name)


@functools.cache
def registry() -> Registry:
    """The registry of this environment, read once."""
    return Registry(entry_points())


def components(kind: str | None = None) -> list[Component]:
    """The installed components, or those of one kind, sorted by kind and name."""
    found = [each for each in registry().components if kind in (None, each.kind)]
    return sorted(found, key=lambda each: (KINDS.index(each.kind), each.name))


def create(kind: str, name: str, **options: Any) -> Any:
    """Make the installed component of this kind and name, with these options."""
    factory = registry().factory(kind, name)
    try:
        return factory(**options)
    except TypeError as error:
        import inspect

        known = ", ".join(inspect.signature(factory).parameters) or "none"
        raise PluginError(
            f"The {kind.replace('_', ' ')} {name!r} refused its options: {error}. Known: {known}."
        ) from error
