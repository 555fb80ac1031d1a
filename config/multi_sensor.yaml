# Two LiDARs on one robot. Copy this file and put in your topics; mbga.yaml has every parameter.
/**:
  ros__parameters:
    # Any number, at any rates, unsynchronised. The first is the reference, whose mount is trusted.
    cloud_topics: ["front/points", "rear/points"]
    # Planar scanners go here. [""] means none.
    scan_topics: [""]

    # TF must link each sensor's frame to the base. For all but the first, roughly is enough.
    calibrate_extrinsics: true
    # The refined mounts are saved here as extrinsics.yaml, beside the map.
    output_dir: ""
    # To start the next run from them, name a copy of that file.
    extrinsics_file: ""
