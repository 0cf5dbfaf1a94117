#!/usr/bin/env bash
# Sets up development: Python packages in .venv, generated messages in .dev. colcon never looks into hidden folders.
set -euo pipefail
cd "$(dirname "$0")/.."
mkdir -p .dev

# Runs a step unless it has already succeeded on the same input files.
step() {
  local name=$1 stamp=$2 digest
  digest=$({ echo "$PWD ${ROS_DISTRO:-}"; cat scripts/setup.sh "${@:3}"; } | cksum)
  [[ -f $stamp && $(<"$stamp") == "$digest" ]] && return
  "$name"
  echo "$digest" >"$stamp"
}

install_packages() {
  local venv_options=() ros_requirements=()
  if [[ -n ${ROS_DISTRO:-} ]]; then
    # ROS is built against the system's packages, NumPy 1 among them.
    venv_options=(--system-site-packages)
    ros_requirements=("numpy<2")
  elif [[ $(uname -sm) == "Linux x86_64" ]]; then
    ros_requirements=(-r scripts/requirements-ros.txt)
  fi
  [[ -x .venv/bin/pip ]] || "${PYTHON:-python3}" -m venv "${venv_options[@]}" .venv
  # Ubuntu 22.04's pip and packaging cannot build nflows.
  .venv/bin/pip install --quiet "pip>=23" "packaging>=24.2"
  # First and alone, so that no other package picks the build of PyTorch.
  # Python compiles what it imports, which is a small part of these packages.
  .venv/bin/pip install --quiet --no-compile torch==2.13.0
  .venv/bin/pip install --quiet --no-compile -r scripts/requirements-dev.txt "${ros_requirements[@]}"
  if [[ -d .venv/share/ament_cmake ]]; then
    # The wheels' CMake exports name include folders of the machine that built them.
    sed -i 's#"/opt/python/[^"]*"#""#' .venv/share/*/cmake/*generator_pyExport.cmake
  fi
}

# There is no wheel of tf2_msgs. This one message has the type hash of the real one.
write_tf2_msgs() {
  mkdir -p "$1/msg"
  echo "geometry_msgs/TransformStamped[] transforms" >"$1/msg/TFMessage.msg"
  cat >"$1/package.xml" <<'END'
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>TFMessage alone, for development.</description>
  <maintainer email="nfisam_ros@example.invalid">The nfisam_ros developers</maintainer>
  <license>MIT</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
END
  cat >"$1/CMakeLists.txt" <<'END'
cmake_minimum_required(VERSION 3.16)
project(tf2_msgs)
find_package(ament_cmake REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()
END
}

build_messages() {
  rm -rf .dev/{src,build,install}
  # From a copy, since CMake refuses NumPy's headers inside the source folder. The code stays out: it runs from here.
  mkdir -p .dev/src/nfisam_ros/{nfisam_ros,config,launch}
  cp -r CMakeLists.txt package.xml msg scripts .dev/src/nfisam_ros
  [[ -n ${ROS_DISTRO:-} ]] || write_tf2_msgs .dev/src/tf2_msgs
  (
    set +u
    # A sourced ROS generates messages with its own Python.
    [[ -n $ROS_DISTRO ]] || . scripts/env.sh
    cd .dev
    colcon --log-level error build --merge-install --cmake-args -DBUILD_TESTING=OFF
  )
  # ros2 launch follows a link to a file, but not one to a folder.
  ln -s "$PWD"/launch/*.py .dev/install/share/nfisam_ros/launch
  rmdir .dev/install/share/nfisam_ros/config
  ln -s "$PWD/config" .dev/install/share/nfisam_ros/config
}

# The report's tests need a browser. Only root can add one without asking, and others see those tests skipped.
install_browser() {
  command -v chromium chromium-browser google-chrome >/dev/null && return
  [[ $(id -u) == 0 ]] && command -v apt-get >/dev/null || return 0
  { apt-get update && apt-get install --yes --no-install-recommends chromium; } >.dev/browser.log 2>&1 ||
    echo "Chromium could not be installed: see .dev/browser.log."
}

[[ ${1:-} != --with-browser ]] || install_browser &
step install_packages .venv/installed requirements.txt scripts/requirements-*.txt
if [[ -n ${ROS_DISTRO:-} || -d .venv/share/ament_cmake ]]; then
  step build_messages .dev/built CMakeLists.txt package.xml msg/*
else
  echo "No ROS is sourced and its wheels need Linux on x86_64: the ROS tests will be skipped, and the demo runs offline."
fi
wait
