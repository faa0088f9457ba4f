// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The kernel path. Whatever a program does not recognise goes on, untouched, to the daemon.
// Every buffer is zeroed before a helper fills it: without CAP_PERFMON, Linux 7.3 takes it for unwritten otherwise.

#include "engine.h"
#include "receive.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";
