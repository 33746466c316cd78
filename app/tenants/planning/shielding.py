"""What a tenant's overrides keep out of its plan, and which changes of the blueprint they hold off. No I/O."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from app.keycloak.realm_file import values
from app.keycloak.realm_file.edits import Verb
from app.saga.resource import Risk
from app.tenants import features
from app.tenants.overrides import Override, Target
from app.tenants.planning.plan import Change
from app.tenants.provision.state import TenantState
from app.wording import shown

_NEEDED = "An override needs it. Drop that override, or choose “Keep this”."


def managed(t: TenantState, changes: Sequence[Change]) -> list[Change]:
    """Returns the changes without those of unmanaged resources. A removal that would break an override is not safe."""
    if not t.overrides:
        return list(changes)
    return [
        replace(each, risk=Risk.MANUAL, caution=_NEEDED) if each.resource in t.layered.dangling else each
        for each in changes
        if not t.leaves_alone(each.resource)
    ]


def shielded(t: TenantState, changes: Sequence[Change]) -> list[str]:
    """Returns a sentence for each change that the blueprint has made since an override, and that it holds off."""
    return list(dict.fromkeys(sentence for each in t.overrides for sentence in _held_off_by(t, each, changes)))


def _held_off_by(t: TenantState, override: Override, changes: Sequence[Change]) -> Iterator[str]:
    edit = override.edit
    if override.target is Target.UNMANAGED:
        for each in changes:
            is_new = [each.key, each.expected] not in override.replaced or each.resource != override.name
            if override.leaves_alone(each.resource) and each.is_from_blueprint and is_new:
                yield f"{override.sentence} It does not get this: {each.sentence}"
    elif edit.verb is Verb.SET:
        is_a_feature = override.target is Target.FEATURE
        below = edit.value_in(features.of_overlays(t.blueprint, t.overlays) if is_a_feature else t.layered.below_edits)
        if below is not None and not (values.same(below, override.replaced) or values.same(below, edit.value)):
            yield f"{override.sentence} The blueprint now has {shown(below)[:300]}."
