package render

import (
	"testing"

	"github.com/udptund/udptund/tunnel"
)

func TestDiagnosisGivesRoundTripLossOnlyInPlaceOfADirection(t *testing.T) {
	d := tunnel.Diagnosis{
		Name: "tun0", Local: "fd00::a", Remote: "fd00::b", Summary: "Lossy.",
		Outbound: tunnel.Direction{LossPercent: new(9.8), RoundTripLossPercent: new(19.0)},
		Inbound:  &tunnel.Direction{RoundTripLossPercent: new(18.2)},
	}
	requireText(t, Screen{}.Diagnosis(d), `
tun0: fd00::a -> fd00::b

                    OUTBOUND  INBOUND
  datagrams lost    10%       -
  round trips lost  -         18%
  (- could not be measured)

Lossy.
`)
}
