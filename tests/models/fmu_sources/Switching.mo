model Switching "A lag with a state event, a time event and an assertion"
  input Real u(start = 1);
  output Real y(start = 1, fixed = true);
  output Real crossed(start = 0, fixed = true) "When y passed 1.5";
  output Real ticks(start = 0, fixed = true);
equation
  der(y) = u - y;
  when y > 1.5 then
    crossed = time;
  end when;
  when sample(0.25, 0.5) then
    ticks = pre(ticks) + 1;
  end when;
  assert(y < 2.5, "the tank overflows");
end Switching;
