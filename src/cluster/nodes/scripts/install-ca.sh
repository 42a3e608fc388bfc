#!/bin/sh
# install-ca.sh INSTALLER PEM: runs the project's installer on a node, with neither of them on its disk.
printf %s "$2" | sh -c "$1" install-ca.sh -
