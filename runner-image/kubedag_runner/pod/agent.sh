# The first process of a step's container. It starts what the runner asks for, until the runner ends.
# It runs in a static BusyBox, so it needs nothing from the image.
folder=$1
# The runner decides when a step stops, and handlers may still need this container after that.
trap 'signalled=1' TERM INT
# Held open for writing for a moment, or this would wait for ever for a runner that has ended.
exec 4<> "$folder/requests" 3< "$folder/requests" 4>&-
echo $$ > "$folder/pid"
while signalled=; read -r request <&3 || [ "$signalled" ]; do
  set -- $request
  case $1 in
    # The second setsid forks, which gives a process group and leaves SIGINT as it was. `&` would not.
    start) "${0%/*}/bin/setsid" "${0%/*}/bin/setsid" "${0%/*}/bin/sh" "$folder/$2" 3<&- ;;
    signal) kill -s "$2" "-$3" 2> /dev/null ;;
  esac
done
exit 0
