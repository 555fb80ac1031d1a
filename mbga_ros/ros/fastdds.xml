<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS drops most best-effort messages that are larger than its 512 kB of shared memory.
  This profile gives it 64 MB. The PUBLISHER needs it, so set it where the driver starts:

    export FASTDDS_DEFAULT_PROFILES_FILE=/path/to/fastdds.xml    # Kilted and later
    export FASTRTPS_DEFAULT_PROFILES_FILE=/path/to/fastdds.xml   # Humble and Jazzy

  On Humble its UDP transport overrides ROS_LOCALHOST_ONLY. If you rely on that, take out the line
  that names `udp` under userTransports.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>67108864</segment_size>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>udp</transport_id>
      <type>UDPv4</type>
      <!-- As many processes as ROS itself looks for on a host. -->
      <maxInitialPeersRange>32</maxInitialPeersRange>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_messages" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
        <transport_id>udp</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
