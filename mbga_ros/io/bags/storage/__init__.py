"""The three containers that bags come in, each read as blocks of serialized messages.

The libraries' readers give up on a file that was cut off, or lose its last chunk. So the
containers are walked here; `mcap` parses its records, and `rosbags` the messages.
"""
