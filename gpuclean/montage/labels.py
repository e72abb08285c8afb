"""What a channel's label means, however its recorder spells it."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from gpuclean.montage.channels import Channel, as_electrodes, bare
from gpuclean.montage.layouts import standard_layout
from gpuclean.montage.scalp import locate, standard_name

_EOG = re.compile(r"eog|\b(?:loc|roc|[vh]eo[ulr]?|[ils]o[12z]|eyes?)\b")
_NOT_EEG = re.compile(
    r"ecg|ekg|emg|resp|trig|stim|status|marker|annotation|acc(?:el|[xyz]|\b)|gyr|pleth|spo2|sao2"
    r"|thor|abdo|flow|snor|pulse|photic|timestamp|counter|battery|impedance|quality|motion"
    r"|gaze|pupil|attention|meditation|saturation|oxygen"
    r"|\b(?:sti|events?|sync|temp\w*|therm\w*|chin|legs?|[lr]leg|[lr]at|chest|abd|nasal|oral|effort"
    r"|pos|position|body|light|sound|audio|mic|hr|heart|ppg|bvp|gsr|eda|erg|ergo|plet|aux|misc|dc"
    r"|digital|analog|ttl|mag|magnetometer|mot|quat\w*|cq|eq|pow|time|index|samples?|packet|labels?"
    r"|class|target|condition|epoch|trial|subject|other|unused|not used|unnamed|interpolated?|bp"
    r"|pressure|cpap|etco2|co2|osat|pr|meg|seeg|ecog|ibi|bursts|suppr|delta|theta|alpha|beta|gamma"
    r"|power|psd|hsi|imp|flags?|score|strength|vns|dbs|drl|ground|onset|duration|latency|age|elements)\d*\b"
)
_TRIGGER = re.compile(
    r"trig|stim|status|marker|annotation"
    r"|\b(?:sti|events?|sync|ttl|digital|labels?|class|target|condition|epoch|trial|flags?|elements)\d*\b"
)
_REFERENCE = re.compile(r"(eeg )?(v?ref|(vertex )?reference|cms)")
_FILLERS = {"", "raw", "uv", "µv", "μv", "mv", "v"}
_REFERENCES = ("ref", "le", "re", "ar", "av", "avg", "car", "cle", "gnd", "cms", "lm")
_EARS = ("a1", "a2", "m1", "m2", "a12", "a1a2", "m1m2")
_ELECTRODE = r"[a-z]{1,3}?(?:z|10|[1-9])h?"
_JOINED = re.compile(rf"({_ELECTRODE})({'|'.join((*_REFERENCES, *_EARS, _ELECTRODE))})")
_FEWEST_IN_A_HEAD = 2


def _spaced(label: str) -> str:
    return re.sub(r"[\W_]+", " ", label.lower()).strip()


def _words(text: str) -> list[str]:
    """Return the words, with an electrode parted from a reference that was joined to it."""
    words: list[str] = []
    for word in (word.removeprefix("eeg") for word in text.split()):
        joined = None if locate(word) else _JOINED.fullmatch(word)
        is_pair = joined and locate(joined[1]) and (joined[2] in _REFERENCES or locate(joined[2]))
        words += joined.groups() if joined and is_pair else [word]
    return [word for word in words if word not in _FILLERS]


@functools.lru_cache(maxsize=4096)
def interpret(label: str) -> Channel:
    """Read a label such as ``"Fp1."``, ``"POL Fp1"``, ``"Fp1A1"``, ``"FP1-F7"`` or ``"ECG"``."""
    text = _spaced(label)
    humps = _spaced(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label))
    not_eeg = _NOT_EEG.search(text) or _NOT_EEG.search(humps)
    if (_EOG.search(text) and not re.search("gaze|pupil", text)) or re.fullmatch(
        r"e[12] ?[am][12]", text
    ):
        return Channel(label, "eog")
    if not_eeg:
        return Channel(label, "other", is_trigger=bool(_TRIGGER.search(text)), is_ecg=is_ecg(label))
    electrode, reference = _electrode_and_reference(label)
    if not electrode:
        return Channel(label, is_reference=bool(_REFERENCE.fullmatch(text)))
    minus = None if reference in _EARS else locate(reference)
    return Channel(label, "eeg", locate(electrode), minus)


def _electrode_and_reference(label: str) -> tuple[str, str]:
    """Return the first word that names an electrode and the word after it. Each may be ""."""
    words = _words(_spaced(label))
    first = next((index for index, word in enumerate(words) if locate(word)), None)
    # In "X1-A1" the ear is only the reference, and "$A1" is a recorder's own mark.
    if first is None or (first and words[first] in _EARS and words[0] != "pol") or "$" in label:
        return "", ""
    return words[first], "".join(words[first + 1 : first + 2])


def stated_reference(label: str) -> str:
    """Return the electrode that a label such as ``"C3-M2"`` names as its reference, or ""."""
    _, reference = _electrode_and_reference(label)
    return reference if reference in _EARS or locate(reference) else ""


def with_reference(channels: Sequence[Channel], stated: str) -> list[Channel]:
    """Return the channels, given a header's words for their reference, such as "placed on Cz"."""
    named = {locate(word) for word in _spaced(stated).split()} - {None}
    return [
        replace(channel, is_reference=True)
        if bare(channel.name) == bare(stated) or {interpret(channel.name).position} == named
        else channel
        for channel in channels
    ]


def is_ecg(label: str) -> bool:
    """Return whether a label is that of an electrocardiogram."""
    return bool(re.search("ecg|ekg", label, re.IGNORECASE))


def interpret_all(labels: Iterable[str]) -> list[Channel]:
    """Read a recording's labels together."""
    channels = [interpret(label) for label in labels]
    # Caps that number their electrodes in banks (A1 to A32, B1 ...) have a C3 that is not C3.
    banked = [re.fullmatch(r"(?:EEG |\d-)?([A-Z])0*(\d{1,3})", c.name.strip()) for c in channels]
    numbers = [match[1] + match[2] for match in banked if match]
    if sum(name[0] in "BDEGH" or int(name[1:]) > 10 for name in numbers) >= 8:
        known = standard_layout(numbers)
        channels = [
            replace(channel, position=known.get(match[1] + match[2])) if match else channel
            for channel, match in zip(channels, banked, strict=True)
        ]
    return _by_head(channels)


def standard_names(labels: Sequence[str]) -> list[str]:
    """Return what a recording's labels mean, such as "T7" or "Fp1-F7". Others stay as they are."""
    names = []
    for channel in as_electrodes(interpret_all(labels)):
        electrode, reference = _electrode_and_reference(channel.name)
        if not electrode or channel.position != locate(electrode):
            names.append(channel.name)
        elif channel.minus:
            names.append(f"{standard_name(electrode)}-{standard_name(reference)}")
        else:
            names.append(standard_name(electrode))
    return names


def _by_head(channels: Sequence[Channel]) -> list[Channel]:
    """Number the heads, if most electrodes occur once for each of several people."""
    seen: dict[object, int] = {}
    heads = []
    head = 0
    for channel in channels:
        if channel.position is not None:
            key = channel.position, channel.minus
            head = seen[key] = seen.get(key, -1) + 1
        heads.append(head)  # A channel with no place, such as an EOG, goes with the one before it.
    repeated = sum(count > 0 for count in seen.values())
    if repeated < max(_FEWEST_IN_A_HEAD, 0.6 * len(seen)):
        return list(channels)
    return [replace(channel, head=head) for channel, head in zip(channels, heads, strict=True)]
