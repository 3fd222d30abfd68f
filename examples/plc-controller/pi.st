(* A PI controller for vdv-isothermal, in IEC 61131-3 Structured Text, for a PLC that is a Modbus
   master. reactorloop's tests do not compile or run it: they have no PLC runtime.

     reactorloop plant vdv-isothermal --speed 1 --modbus-port 5020
     reactorloop test scenario.toml --via realtime --plant-url opc.tcp://127.0.0.1:4840

   Have the master poll these, and change the AT addresses to where it puts them.
   registers.csv has the whole map.

     function 4, from address 0, 3 words     Counter, Status, Measured
     function 4, from address 500, 1 word    Setpoint
     function 16, from address 0, 1 word     Flow *)

PROGRAM ReactorPI
  VAR
    Counter AT %IW100 : UINT;
    Status AT %IW101 : WORD;
    Measured AT %IW102 : UINT;
    Setpoint AT %IW103 : UINT;
    Flow AT %QW100 : UINT;
  END_VAR
  VAR CONSTANT
    KP : REAL := 1.053;       (* 1/min for each mol/L *)
    TI_S : REAL := 50.0;
    SCAN_S : REAL := 0.1;     (* the task's interval, times the emulator's speed *)
    D_HIGH : REAL := 1.25;    (* beyond the flow of the best yield, the gain changes sign *)
    CB_SPAN : REAL := 5.0;
    D_SPAN : REAL := 3.0;
    FULL_SCALE : REAL := 27648.0;
    BAD_WORD : UINT := 32767;
    STALE_SCANS : INT := 10;
  END_VAR
  VAR
    Demand : REAL := 0.5714;  (* the nominal flow *)
    Deviation : REAL;
    LastDeviation : REAL;
    LastCounter : UINT;
    StillScans : INT := 10;   (* stale until the first answer: the inputs are 0 till then *)
    Usable : BOOL;
    WasUsable : BOOL;
  END_VAR

  (* A master keeps its last inputs for ever once the server is gone. Only the counter tells. *)
  IF Counter <> LastCounter THEN
    StillScans := 0;
  ELSIF StillScans < STALE_SCANS THEN
    StillScans := StillScans + 1;
  END_IF;
  LastCounter := Counter;

  (* Running, and not tripped. *)
  Usable := (StillScans < STALE_SCANS) AND ((Status AND 16#0003) = 16#0001)
    AND (Measured <> BAD_WORD);

  (* The velocity form: it cannot wind up, and holds its output while the sensor is bad. *)
  IF Usable THEN
    Deviation := (UINT_TO_REAL(Setpoint) - UINT_TO_REAL(Measured)) * CB_SPAN / FULL_SCALE;
    IF WasUsable THEN
      Demand := Demand + KP * (Deviation - LastDeviation + Deviation * SCAN_S / TI_S);
      Demand := LIMIT(0.0, Demand, D_HIGH);
    END_IF;
    LastDeviation := Deviation;
  END_IF;
  WasUsable := Usable;

  Flow := REAL_TO_UINT(Demand * FULL_SCALE / D_SPAN);
END_PROGRAM

CONFIGURATION Bench
  RESOURCE Cpu ON PLC
    TASK Cyclic(INTERVAL := T#100ms, PRIORITY := 0);
    PROGRAM Reactor WITH Cyclic : ReactorPI;
  END_RESOURCE
END_CONFIGURATION
