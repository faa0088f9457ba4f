package survey

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func healthyResult() Result {
	return Result{
		Labels: 64, ChecksummedPassed: 64, ZeroTried: 64, ZeroPassed: 64, PathMTU: 1500,
		FullSizeZeroPassed: Yes, ZeroRewritten: No, ZeroDamaged: No,
		LabelPreserved: Yes, DSCPPreserved: Yes, ECNPreserved: Yes, ICMPArrives: Yes,
	}
}

func dropAt(at int, doomed func(*Probe) bool) func(int, *Probe) bool {
	return func(router int, p *Probe) bool { return router != at || !doomed(p) }
}

func change(f func(*Probe)) func(int, *Probe) bool {
	return func(_ int, p *Probe) bool { f(p); return true }
}

func isZero(p *Probe) bool { return p.Zero }

func zeroDiesAfter(last int, r *Result) {
	r.LastRouter = router(last)
	for n := 1; n <= 3; n++ {
		r.Hops = append(r.Hops, Hop{router(n), n <= last})
	}
}

func noZeroArrives(r *Result) {
	r.ZeroPassed, r.FullSizeZeroPassed, r.ZeroRewritten, r.ZeroDamaged = 0, Unknown, Unknown, Unknown
}

func onlyEchoes(r *Result) {
	r.ZeroRewritten, r.ZeroDamaged, r.LabelPreserved, r.DSCPPreserved, r.ECNPreserved = 0, 0, 0, 0, 0
}

var scenarios = []struct {
	name  string
	fault func(*path)
	want  func(*Result)
	says  string
}{
	{"healthy", func(*path) {}, func(*Result) {}, "healthy outbound: checksummed and zero-checksum"},
	{"no routers", func(p *path) { p.routers = 0 }, func(r *Result) { r.ICMPArrives = Unknown }, "healthy"},
	{"zero not allowed", func(p *path) { p.Zero = false },
		func(r *Result) { noZeroArrives(r); r.ZeroTried = 0 }, "not tried outbound"},
	{"peer refuses zero", func(p *path) { p.refusesZero = true },
		func(r *Result) { noZeroArrives(r); r.ZeroTried = 0 }, "not tried outbound"},
	{"first router drops zero", func(p *path) { p.forward = dropAt(1, isZero) },
		func(r *Result) { noZeroArrives(r); zeroDiesAfter(1, r) }, "last router to see them is 2001:db8::1,"},
	{"second router drops zero", func(p *path) { p.forward = dropAt(2, isZero) },
		func(r *Result) { noZeroArrives(r); zeroDiesAfter(2, r) }, "last router to see them is 2001:db8::2,"},
	{"last router drops zero", func(p *path) { p.forward = dropAt(3, isZero) },
		func(r *Result) { noZeroArrives(r); zeroDiesAfter(3, r) }, "2001:db8::3, so look there and at the receiving host"},
	{"mute routers drop zero", func(p *path) { p.forward, p.muteRouters = dropAt(2, isZero), true },
		func(r *Result) { noZeroArrives(r); r.Hops, r.ICMPArrives = make([]Hop, 3), No }, "no router says where"},
	{"large zero dropped", func(p *path) { p.forward = dropAt(2, func(p *Probe) bool { return p.Zero && p.Size > 1400 }) },
		func(r *Result) { r.FullSizeZeroPassed = No; zeroDiesAfter(2, r) }, "of 1500 bytes are dropped"},
	{"zero damaged", func(p *path) { p.damage = func(p Probe) bool { return p.Zero && p.Size > 900 } },
		func(r *Result) { noZeroArrives(r); r.ZeroDamaged = Yes }, "damages"},
	{"zero filled in", func(p *path) { p.forward = change(func(p *Probe) { p.Zero = false }) },
		func(r *Result) { r.ZeroRewritten = Yes }, "fills in"},
	{"labels and DSCP cleared", func(p *path) { p.forward = change(func(p *Probe) { p.Flow = 0; p.TrafficClass &= ecnMask }) },
		func(r *Result) { r.LabelPreserved, r.DSCPPreserved = No, No }, "does not preserve flow labels or DSCP"},
	{"some DSCP dropped", func(p *path) {
		p.forward = dropAt(2, func(p *Probe) bool { return p.TrafficClass>>2 == 4 || p.TrafficClass>>2 >= 48 })
	},
		func(r *Result) { r.DroppedDSCP = 0xffff<<48 | 1<<4 }, "DSCP 4, 48-63 are dropped: mend that filter, or set dscp = 0"},
	{"ECN cleared", func(p *path) { p.forward = change(func(p *Probe) { p.TrafficClass &^= ecnMask }) },
		func(r *Result) { r.ECNPreserved = No }, "does not preserve ECN"},
	{"congestion", func(p *path) {
		p.forward = change(func(p *Probe) { p.TrafficClass |= min(p.TrafficClass&ecnMask, 1) * ecnCE })
	},
		func(*Result) {}, "healthy"},
	{"labels dropped", func(p *path) { p.forward = dropAt(2, func(p *Probe) bool { return !p.Unlabelled }) },
		func(r *Result) {
			r.ChecksummedPassed, r.ZeroTried, r.ZeroPassed = 0, 1, 1
			r.UnlabelledPassed, r.LabelPreserved, r.LostAfter = Yes, Unknown, router(2)
		}, `flow_label = "off"`},
	{"narrow link", func(p *path) { p.mtu = func(Probe) int { return 1401 } },
		func(r *Result) { r.PathMTU = 1401 }, "path MTU is 1401."},
	{"black hole", func(p *path) { p.forward = dropAt(2, func(p *Probe) bool { return p.Size > 1333 }) },
		func(r *Result) { r.PathMTU, r.ICMPArrives = 1333, No }, "reports do not arrive"},
	{"jumbo black hole", func(p *path) { p.LinkMTU, p.forward = 9000, dropAt(2, func(p *Probe) bool { return p.Size > 4470 }) },
		func(r *Result) { r.PathMTU, r.ICMPArrives = 4470, No }, "path MTU is 4470"},
	{"legs of several sizes", func(p *path) { p.mtu = func(p Probe) int { return 1280 + 70*int(p.Flow%4) } },
		func(r *Result) { r.PathMTU = 1280 }, "path MTU is 1280."},
	{"under the least MTU", func(p *path) { p.forward = dropAt(2, func(p *Probe) bool { return p.Size > 1000 }) },
		func(r *Result) { r.PathMTU, r.ICMPArrives, r.FullSizeZeroPassed = 0, No, Unknown }, "1280 bytes are lost"},
	{"dead", func(p *path) { p.forward = dropAt(2, func(*Probe) bool { return true }) },
		func(r *Result) { *r = Result{Labels: 64, UnlabelledPassed: No, ICMPArrives: Yes, LostAfter: router(2)} },
		"last router to see our datagrams is 2001:db8::2."},
	{"port closed", func(p *path) { p.refuse = true },
		func(r *Result) {
			*r = Result{Labels: 64, UnlabelledPassed: No, ICMPArrives: Yes, LostAfter: router(3), RefusedBy: router(99)}
		}, "2001:db8::99 reports"},
	{"echoing peer", func(p *path) { p.Peer = Echoing }, onlyEchoes, "healthy outbound"},
	{"echoing peer refuses zero", func(p *path) { p.Peer, p.forward = Echoing, dropAt(3, isZero) },
		func(r *Result) { onlyEchoes(r); noZeroArrives(r); zeroDiesAfter(3, r) }, "udp6zerocsumrx"},
	{"silent peer", func(p *path) { p.Peer = Silent }, func(r *Result) { *r = Result{ICMPArrives: Yes} }, "set probe_address"},
	{"silent peer, faulty path", func(p *path) { p.Peer, p.forward, p.mtu = Silent, dropAt(3, isZero), func(Probe) int { return 1400 } },
		func(r *Result) { *r = Result{ICMPArrives: Yes, PathMTU: 1400} }, "path MTU of 1400"},
	{"silent peer, zero dropped", func(p *path) { p.Peer, p.forward = Silent, dropAt(2, isZero) },
		func(r *Result) { *r = Result{ICMPArrives: Yes}; zeroDiesAfter(2, r) }, "last router to see them is 2001:db8::2,"},
}

func TestFindsEachFault(t *testing.T) {
	conditions := map[string]func(*path){
		"clean":         func(*path) {},
		"lossy":         func(p *path) { p.loss, p.backLoss = 0.1, 0.1 },
		"far":           func(p *path) { p.RTT = 600 * time.Millisecond },
		"reports spent": func(p *path) { p.spentReports = true },
	}
	for _, scenario := range scenarios {
		for name, condition := range conditions {
			t.Run(scenario.name+"/"+name, func(t *testing.T) {
				want := healthyResult()
				scenario.want(&want)
				for seed := range 10 {
					p := healthy()
					scenario.fault(p)
					condition(p)
					got := p.run(t, seed)
					if !reflect.DeepEqual(withoutLoss(got), want) {
						t.Fatalf("seed %d:\n got %+v\nwant %+v", seed, got, want)
					}
					if summary := Summarise(p.Peer, withoutLoss(got), nil); !strings.Contains(summary, scenario.says) {
						t.Fatalf("%q lacks %q", summary, scenario.says)
					}
					requireGentle(t, p)
				}
			})
		}
	}
}

func requireGentle(t *testing.T, p *path) {
	t.Helper()
	limit := 9*time.Second + 50*p.RTT
	if p.loss > 0 {
		limit += 12 * time.Second
	}
	if p.took > limit {
		t.Errorf("took %v, over %v", p.took, limit)
	}
	if float64(len(p.sent)-1) > 301*p.took.Seconds() {
		t.Errorf("%d probes in %v", len(p.sent), p.took)
	}
	if slices.ContainsFunc(p.sent, func(probe Probe) bool { return probe.Zero && (!p.Zero || p.refusesZero) || probe.Size > p.LinkMTU }) {
		t.Error("sent a forbidden probe")
	}
}

func TestCountsTheLabelsOfBadLegs(t *testing.T) {
	for seed := range 100 {
		p := healthy()
		p.loss, p.backLoss = 0.1, 0.1
		p.forward = func(router int, p *Probe) bool {
			return (router != 1 || p.Flow%4 != 0) && (router != 2 || p.Flow%4 != 1 || !p.Zero)
		}
		got := p.run(t, seed)
		onLeg := map[uint32]int{}
		distinct := map[uint32]bool{}
		for _, probe := range p.sent {
			if !distinct[probe.Flow] {
				distinct[probe.Flow] = true
				onLeg[probe.Flow%4]++
			}
		}
		if got.ChecksummedPassed != labels-onLeg[0] || got.ZeroPassed != onLeg[2]+onLeg[3] ||
			got.LostAfter != router(1) || got.LastRouter != router(2) {
			t.Fatalf("seed %d: labels per leg %v, got %+v", seed, onLeg, got)
		}
	}
}

func TestIgnoresWhatQuotesNoProbe(t *testing.T) {
	s := New(healthy().Config)
	probe, _ := s.Next(time.Unix(1, 0))
	if s.Answer(Answer{Nonce: probe.Nonce + 1}) || s.ICMPError(ICMPError{probe.Nonce + 1, Unreachable, router(1), 0}) {
		t.Error("took a stranger's nonce")
	}
	if result, _ := s.Result(); result.RefusedBy != (netip.Addr{}) {
		t.Errorf("believed %v", result.RefusedBy)
	}
}

func TestSummaryJoinsTheDirections(t *testing.T) {
	good, bleached, narrow, dropping := healthyResult(), healthyResult(), healthyResult(), healthyResult()
	bleached.DSCPPreserved, narrow.PathMTU = No, 1400
	noZeroArrives(&dropping)
	zeroDiesAfter(2, &dropping)
	for want, pair := range map[string][2]Result{
		"The path is healthy in both directions: checksummed and zero-checksum datagrams pass on every flow label tried, " +
			"and the path MTU is 1500 outbound and 1400 inbound.": {good, narrow},
		"In both directions, the path does not preserve DSCP.": {bleached, bleached},
		"Inbound, zero-checksum datagrams are dropped; the last router to see them is 2001:db8::2, so look there first. " +
			"Outbound, the path does not preserve DSCP.": {bleached, dropping},
	} {
		if got := Summarise(Udptund, pair[0], &pair[1]); got != want {
			t.Errorf("\n got %s\nwant %s", got, want)
		}
	}
}

func TestResultSurvivesEncoding(t *testing.T) {
	for _, scenario := range scenarios {
		want := healthyResult()
		scenario.want(&want)
		want.Loss = Loss{Lost: 40, Sent: 499}
		want.RoundTripLoss = Loss{Lost: 90, Sent: 500}
		want.TooLossy = want.PathMTU == 0
		if got, err := Parse(append(want.Append(nil), "a later field"...)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", scenario.name, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, scenario := range scenarios {
		r := healthyResult()
		scenario.want(&r)
		f.Add(r.Append(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := Parse(b)
		if err != nil {
			return
		}
		encoded := r.Append(nil)
		if again, err := Parse(encoded); err != nil || !reflect.DeepEqual(again, r) || len(encoded) > MaxEncodedLen {
			t.Errorf("%+v became %+v in %d bytes, %v", r, again, len(encoded), err)
		}
		if Summarise(Udptund, healthyResult(), &r) == "" {
			t.Error("no diagnosis")
		}
	})
}
