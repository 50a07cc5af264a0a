<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="batch_fermentation" name="A made-up batch fermentation whose product needs little glucose" timeUnits="hour">
    <listOfUnitDefinitions>
      <unitDefinition id="hour">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="3600"/>
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="broth" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="cells" compartment="broth" initialConcentration="0.5" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="glucose" compartment="broth" initialConcentration="10" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="product" compartment="broth" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="mu_max" value="0.25" constant="true"/>
      <parameter id="K_S" value="0.2" constant="true"/>
      <parameter id="q_max" value="0.12" constant="true"/>
      <parameter id="K_I" value="1" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="growth" reversible="false">
        <listOfReactants>
          <speciesReference species="glucose" stoichiometry="2" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="cells" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <times/>
                <ci> broth </ci>
                <ci> mu_max </ci>
                <ci> cells </ci>
                <ci> glucose </ci>
              </apply>
              <apply>
                <plus/>
                <ci> K_S </ci>
                <ci> glucose </ci>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="production" reversible="false">
        <listOfReactants>
          <speciesReference species="glucose" stoichiometry="1.5" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="product" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="cells"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <times/>
                <ci> broth </ci>
                <ci> q_max </ci>
                <ci> cells </ci>
                <ci> glucose </ci>
              </apply>
              <apply>
                <plus/>
                <ci> K_S </ci>
                <ci> glucose </ci>
                <apply>
                  <divide/>
                  <apply>
                    <power/>
                    <ci> glucose </ci>
                    <cn type="integer"> 2 </cn>
                  </apply>
                  <ci> K_I </ci>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
