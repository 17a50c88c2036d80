"""The readings in volts, amperes and degrees Celsius, with positive current charging."""
