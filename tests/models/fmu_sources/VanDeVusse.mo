model VanDeVusse "The isothermal Van de Vusse reactor: A -> B -> C and 2A -> D. Time is in seconds."
  input Real d(start = 4/7) "Dilution rate, 1/min";
  input Real cA0(start = 10) "Concentration of A in the feed, mol/L";
  parameter Real k1 = 5/6 "1/min";
  parameter Real k2 = 5/3 "1/min";
  parameter Real k3 = 1/6 "L/(mol min)";
  Real cA(start = 3, fixed = true) "mol/L";
  output Real cB(start = 105/94, fixed = true) "mol/L";
equation
  60*der(cA) = d*(cA0 - cA) - k1*cA - k3*cA^2;
  60*der(cB) = -d*cB + k1*cA - k2*cB;
end VanDeVusse;
