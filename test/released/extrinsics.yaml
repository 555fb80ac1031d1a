"laser":
  parent: "base_link"
  xyz: [0.25, 0.0, 0.3]
  quat_xyzw: [0.0, 0.0, 0.0, 1.0]
"rear":
  parent: "base_link"
  xyz: [-0.24866655040208324, 0.0002766089092816204, 0.3]
  quat_xyzw: [0.00011795484666465721, 0.9999999930433271, 6.12323395313943e-17, 7.222651270589448e-21]
  # standard deviations, x y z (m) rx ry rz (rad): 0.2 0.2 0.2 0.1 0.1 0.0013
