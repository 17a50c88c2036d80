"""What vehicles and batteries publish over MQTT. A new format is one file here, and one line below."""

from diagnostics.sources import batmon, battery_emulator, gbt32960, ovms, plain, tesla, venus

FORMATS = {
    each.name: each
    for each in (
        plain.FORMAT,
        tesla.FORMAT,
        ovms.FORMAT,
        battery_emulator.FORMAT,
        batmon.FORMAT,
        venus.FORMAT,
        gbt32960.FORMAT,
    )
}
