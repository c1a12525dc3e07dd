"""The plant of a closed loop: a feeder, and the Modbus devices through which daemons reach it."""
