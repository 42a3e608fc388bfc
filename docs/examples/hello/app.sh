#!/bin/sh
# Prints its message and then keeps running, as a server would.
trap exit TERM
cat /message
sleep 86400 &
wait
