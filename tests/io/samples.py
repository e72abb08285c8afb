"""A small file in each format that no installed library writes."""

import struct
from pathlib import Path

import numpy as np

from gpuclean.montage.labels import interpret


def write_xdf(path, data, rate, names, repeats=1):
    """Write a stream of EEG in chunks of a second, between those of a stream of markers."""

    def chunk(tag, stream, content):
        content = struct.pack("<H", tag) + (struct.pack("<I", stream) if stream else b"") + content
        return struct.pack("<BI", 4, len(content)) + content

    def header(kind, count, srate, form, about=""):
        fields = {"name": kind, "type": kind, "channel_count": count, "nominal_srate": srate}
        fields |= {"channel_format": form, "desc": f"<channels>{about}</channels>"}
        return f"<info>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</info>".encode()

    labels = "".join(f"<channel><label>{name}</label></channel>" for name in names)
    rows = np.zeros(data.shape[1], [("size", "u1"), ("time", "<f8"), ("values", "<f4", len(data))])
    rows["size"], rows["values"] = 8, data.T
    with path.open("wb") as file:
        file.write(b"XDF:" + chunk(1, 0, b"<info><version>1.0</version></info>"))
        file.write(chunk(2, 1, header("Markers", 1, 0, "string")))
        file.write(chunk(2, 2, header("EEG", len(data), rate, "float32", labels)))
        for turn in range(repeats):
            rows["time"] = 50 + (turn * len(rows) + np.arange(len(rows))) / rate
            for part in np.split(rows, len(rows) // rate):
                file.write(chunk(3, 2, struct.pack("<BI", 4, rate) + part.tobytes()))
                file.write(
                    chunk(3, 1, struct.pack("<BBBdBB2s", 1, 1, 8, part["time"][0], 1, 2, b"go"))
                )


def write_ahdr(path, data, rate, names):
    """V-Amp stores one more column than its header lists."""
    np.vstack([data, 0 * data[0]]).T.astype("<f4").tofile(path.with_suffix(".eeg"))
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.with_suffix(".amrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n"
    )
    path.write_text(
        f"Brain Vision V-Amp Data Header File Version 1.0\n{common}MarkerFile={path.stem}.amrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(data)}\n"
        f"SamplingInterval={1e6 / rate}\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\n" + "".join(f"Ch{n}={name},,1,uV\n" for n, name in enumerate(names, 1))
    )


def write_egi(path, data, rate, names):
    start = struct.pack(">i6hi", 4, 2024, 1, 2, 3, 4, 5, 0)
    sizes = struct.pack(">5hih", rate, len(data), 1, 0, 0, data.shape[1], 1)
    marks = np.arange(data.shape[1]) == 300
    path.write_bytes(start + sizes + b"stim" + np.vstack([data, marks]).T.astype(">f4").tobytes())


def write_mff(path, data, rate, names):
    sensor = "<sensor><name/><number>{}</number><type>0</type><x>0</x><y>0</y><z>0</z></sensor>"
    sensors = "".join(sensor.format(n + 1) for n in range(len(data)))
    span = f"<beginTime>0</beginTime><endTime>{data.shape[1] * 10**6 // rate}</endTime>"
    when = "<recordTime>2024-01-02T03:04:05.000000+00:00</recordTime>"
    kind = "<generalInformation><fileDataType><EEG/></fileDataType></generalInformation>"
    blocks = "<firstBlock>1</firstBlock><lastBlock>1</lastBlock>"
    path.mkdir()
    for name, root, space, body in (
        ("info", "fileInfo", "info", f"<mffVersion>3</mffVersion>{when}"),
        ("info1", "dataInfo", "info_n", kind),
        ("epochs", "epochs", "epochs", f"<epoch>{span}{blocks}</epoch>"),
        (
            "sensorLayout",
            "sensorLayout",
            "sensorLayout",
            f"<name>A</name><sensors>{sensors}</sensors>",
        ),
    ):
        content = f'<{root} xmlns="http://www.egi.com/{space}_mff">{body}</{root}>'
        (path / f"{name}.xml").write_text(f'<?xml version="1.0"?>\n{content}')
    count = len(data)
    words = [1, 4 * (2 * count + 5), 4 * data.size, count, *(4 * data.shape[1] * np.arange(count))]
    words += [rate << 8 | 32] * count + [0]
    (path / "signal1.bin").write_bytes(
        np.array(words, "<i4").tobytes() + data.astype("<f4").tobytes()
    )


def write_nedf(path, data, rate, names):
    montage = "".join(f"<Channel{n}>{name}</Channel{n}>" for n, name in enumerate(names, 1))
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion><StepDetails><StartDate_firstEEGTimestamp>"
        "1700000000000</StartDate_firstEEGTimestamp></StepDetails><EEGSettings>"
        f"<TotalNumberOfChannels>{len(data)}</TotalNumberOfChannels><EEGUnits>nV</EEGUnits>"
        f"<NumberOfRecordsOfEEG>{data.shape[1]}</NumberOfRecordsOfEEG><EEGSamplingRate>{rate}"
        f"</EEGSamplingRate><EEGMontage>{montage}</EEGMontage></EEGSettings>"
        "<NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer></nedf>"
    )
    counts = np.rint(data.T * (2**23 - 1) / 4e5).astype(">i4", order="C")
    rows = counts.view("u1").reshape(*counts.shape, 4)[..., 1:].reshape(len(counts), -1)
    fives = np.pad(rows, ((0, 0), (0, 4))).reshape(len(rows) // 5, -1)  # With triggers and motion.
    path.write_bytes(
        header.encode().ljust(10240, b"\0") + np.pad(fives, ((0, 0), (6, 0))).tobytes()
    )


def write_curry(path, data, rate, names):
    def section(title, **fields):
        lines = "".join(f"   {key} = {value}\n" for key, value in fields.items())
        return f"{title} START\n{lines}{title} END\n\n"

    def listed(title, rows):
        lines = "".join(f"{row}\n" for row in rows)
        head = section(title, ListNrRows=len(rows))
        return f"{head}{title} START_LIST\t# Do not edit!\n{lines}{title} END_LIST\n\n"

    count, parts = len(data), "Year Month Day Hour Min Sec Millisec".split()
    fields = {f"Start{p}": n for p, n in zip(parts, (2024, 1, 2, 3, 4, 5, 0), strict=True)}
    fields |= {"DataByteOrder": "INTEL", "DataSampOrder": "SAMP", "AmplifierInfo": ""}
    fields |= {"DataFormat": 6, "FileVersion": 800, "NumSamples": data.shape[1], "NumTrials": 1}
    fields |= {"NumChannels": count, "SampleTimeUsec": 1e6 / rate, "SampleFreqHz": rate}
    places = [" ".join(map(str, row)) for row in np.random.default_rng(0).normal(0, 50, (count, 3))]
    Path(f"{path}.dpa").write_text(
        section("DATA_PARAMETERS", **fields, TriggerOffsetUsec=0)
        + section(
            "DEVICE_PARAMETERS", DataUnit="uV", NumChanThisGroup=count, NumSensorsThisGroup=count
        )
        + listed("LABELS", names)
        + listed("SENSORS", places)
    )
    data.T.astype("<f4").tofile(path)


def write_neuroscan(path, data, rate, names, dtype, stated):
    body = np.round(data.T * 20).astype(dtype).tobytes()
    header = bytearray(b"Version 3.0".ljust(900 + 75 * len(data), b"\0"))
    header[225:243] = b"05/04/23\0\0" + b"13:57:52"
    struct.pack_into("<H4xH", header, 370, len(data), rate)
    for at, value in ((864, stated), (886, len(header) + len(body)), (894, 1)):
        struct.pack_into("<i", header, at, value)
    for number, name in enumerate(names):
        at, (x, y, _) = 900 + 75 * number, interpret(name).position
        header[at : at + len(name)] = name.encode()
        struct.pack_into("<2f", header, at + 19, 200 + 150 * x, 200 - 150 * y)
        struct.pack_into("<f8xf", header, at + 59, 204.8, 0.05)
    path.write_bytes(header + body + struct.pack("<Bll", 2, 0, 0))


def cell(values):
    """Return what SciPy saves as a MATLAB cell array."""
    made = np.empty((1, len(values)), object)
    for index, value in enumerate(values):
        made[0, index] = value
    return made


def write_matlab_73(path, **variables):
    """Write numbers, text, cells (lists), structures (dicts) and their arrays (tuples of dicts)."""
    import h5py

    def referred(values):
        group = file.require_group("#refs#")
        return np.array([[put(group, str(len(group)), v).ref] for v in values], h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict | tuple):
            made, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(made, key, value[key])
                else:
                    made[key] = referred([each[key] for each in value])
        elif isinstance(value, list):
            made, kind = group.create_dataset(name, data=referred(value)), "cell"
        else:  # MATLAB keeps its axes reversed.
            is_text = isinstance(value, str)
            values = np.array([list(map(ord, value))], "u2") if is_text else np.atleast_2d(value)
            kind = "char" if is_text else "single" if values.itemsize == 4 else "double"
            made = group.create_dataset(name, data=values.T)
        made.attrs["MATLAB_class"] = np.bytes_(kind)
        return made

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
