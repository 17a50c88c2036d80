"""The first step: containers are opened, and each format of file becomes a table. CAN traces are decoded here."""
