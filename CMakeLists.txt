cmake_minimum_required(VERSION 3.16)
project(nfisam_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Association.msg
  msg/AssociationArray.msg
  msg/Beacon.msg
  msg/BeaconArray.msg
  msg/BeaconMap.msg
  msg/BeaconMode.msg
  msg/BeaconRange.msg
  msg/InterBeaconRange.msg
  msg/MappedBeacon.msg
  msg/RangeDifference.msg
  DEPENDENCIES builtin_interfaces geometry_msgs std_msgs
)

# rosidl has already called ament_python_install_package for this name, so the source is laid over its package.
install(DIRECTORY ${PROJECT_NAME} DESTINATION ${PYTHON_INSTALL_DIR} PATTERN "*/__pycache__/*" EXCLUDE)
install(PROGRAMS scripts/nfisam_node scripts/nfisam_play DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS scripts/nfisam DESTINATION bin)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME})

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  ament_add_pytest_test(node test/ros TIMEOUT 900)
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
