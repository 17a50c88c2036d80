"""A small pack's CAN traffic, with its cells multiplexed three to a frame."""

import tempfile
from pathlib import Path

import can
import cantools
import numpy as np

DBC = """VERSION ""
BU_: BMS
BO_ 256 Pack: 4 BMS
 SG_ PackCurrent : 0|16@1- (0.1,0) [-3000|3000] "A" BMS
 SG_ PackTemperature : 16|8@1+ (1,-40) [-40|215] "degC" BMS
BO_ 2364540158 Cells: 7 BMS
 SG_ Block M : 0|8@1+ (1,0) [0|3] "" BMS
""" + "".join(
    f' SG_ CellVoltage{cell + 1} m{cell // 3} : {8 + 16 * (cell % 3)}|16@1+ (0.001,0) [0|65] "V" BMS\n'
    for cell in range(6)
)


def readings():
    random = np.random.default_rng(2)
    amps = np.round(random.normal(-20, 30, 60), 1)
    return amps, np.round(3.8 + 0.001 * amps[:, None] + random.normal(0, 0.002, (60, 6)), 3)


def trace(suffix, start_s=1_773_576_000.0):
    database = cantools.database.load_string(DBC, "dbc")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"trace.{suffix}")
        with can.Logger(path) as writer:
            for second, (amps, volts) in enumerate(zip(*readings(), strict=True)):
                frames = [("Pack", {"PackCurrent": -amps, "PackTemperature": 21})]
                for block in (0, 1):
                    cells = {f"CellVoltage{cell + 1}": volts[cell] for cell in range(3 * block, 3 * block + 3)}
                    frames.append(("Cells", {"Block": block, **cells}))
                for place, (name, values) in enumerate(frames):
                    message = database.get_message_by_name(name)
                    frame = can.Message(
                        start_s + second + 0.01 * place,
                        message.frame_id,
                        message.is_extended_frame,
                        data=message.encode(values),
                        channel=0,
                    )
                    writer(frame)
        return path.read_bytes()
