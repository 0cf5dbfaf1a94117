# Source this in bash or zsh after `make setup`. It gives nfisam, nfisam_node, rclpy and the built messages.
# The code runs from the checkout, so an edit needs no rebuild.
_nfisam_root=$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")/.." && pwd)
. "$_nfisam_root/.venv/bin/activate"
if [ -d "$_nfisam_root/.venv/share/ament_cmake" ]; then
  export AMENT_PREFIX_PATH="$_nfisam_root/.venv"
  # Unless told otherwise, the wheels' DDS stays on this machine.
  export ROS_AUTOMATIC_DISCOVERY_RANGE="${ROS_AUTOMATIC_DISCOVERY_RANGE:-LOCALHOST}"
fi
if [ -f "$_nfisam_root/.dev/install/local_setup.sh" ]; then
  COLCON_CURRENT_PREFIX="$_nfisam_root/.dev/install"
  . "$COLCON_CURRENT_PREFIX/local_setup.sh"
fi
export PATH="$_nfisam_root/scripts:$PATH" PYTHONPATH="$_nfisam_root${PYTHONPATH:+:$PYTHONPATH}"
unset _nfisam_root COLCON_CURRENT_PREFIX
