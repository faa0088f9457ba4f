// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The programs that look after the kernel's own tunnels. They adjust packets that would pass anyway.
// Every buffer is zeroed before a helper fills it: without CAP_PERFMON, Linux 7.3 takes it for unwritten otherwise.

#include "egress.h"
#include "ingress.h"
#include "segmenter.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";
