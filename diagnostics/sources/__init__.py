"""What vehicles and batteries publish over MQTT. A new format is one file here, and one line below."""

from diagnostics.sources import _batmon, _battery_emulator, _gbt32960, _ovms, _plain, _tesla, _venus

FORMATS = {
    each.name: each
    for each in (
        _plain.FORMAT,
        _tesla.FORMAT,
        _ovms.FORMAT,
        _battery_emulator.FORMAT,
        _batmon.FORMAT,
        _venus.FORMAT,
        _gbt32960.FORMAT,
    )
}
