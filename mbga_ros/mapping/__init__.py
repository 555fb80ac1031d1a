"""The stream: scans, motion, frames, window, map, loops and sensors."""
