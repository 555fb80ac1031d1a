/**:
  ros__parameters:
    cloud_topics: [""]
    scan_topics: ["/front", "/rear"]
    map_frame: "map"
    odom_frame: "odom"
    base_frame: ""
    window_size: 4
    voxel_size: 0.05
    min_range: 0.0
    max_range: 100.0
    masses: "density"
    calibrate_extrinsics: true
    extrinsics_file: ""
    loop_closure: true
    publish_tf: true
    output_dir: ""
    map_format: "pcd"
    save_interval: 60.0
    threads: 0
