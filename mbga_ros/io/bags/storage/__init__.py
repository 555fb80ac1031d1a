"""The three containers that bags come in, each read as blocks of serialized messages.

The libraries give up on a file that was cut off, or lose its last chunk, and they copy every cloud
several times. So the containers are walked here, and `rosbags` deserializes the messages.
"""
